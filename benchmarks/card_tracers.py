"""What a card launched and waited for: by CUPTI, or where that part of the toolkit is missing, by CUDA events."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol
from unittest import mock

from gpu_epsi.backends.cuda.backend import CudaBackend
from gpu_epsi.backends.cuda.fourier import CudaFourier
from gpu_epsi.backends.cuda.kernels import Kernels
from gpu_epsi.backends.cuda.stepper import Sums

KERNEL, SYNCHRONISATION, FORCED = 10, 38, 1  # of cupti_activity.h
BUFFER_BYTES = 1 << 25  # more than a stage fills, so that CUPTI's own thread never has to call Python
Launches = list[tuple[str, float]]  # each kernel's name, and its seconds
_Pointer, _Size = ctypes.POINTER(ctypes.c_void_p), ctypes.POINTER(ctypes.c_size_t)
_Request = ctypes.CFUNCTYPE(None, _Pointer, _Size, _Size)
_Complete = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_uint32, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_size_t)
_registered: list[Any] = []  # CUPTI may call back at any later time, so nothing that it was given is ever freed


class Tracer(Protocol):
    name: str

    def take(self) -> tuple[Launches, int]:
        """The launches and the count of waits since the last call. The caller has just waited for the card."""


class _KernelRecord(ctypes.Structure):
    """The fields that have kept their places since CUpti_ActivityKernel4."""

    _fields_ = (
        ("kind", ctypes.c_uint32),
        ("_configuration", ctypes.c_char * 12),
        ("start", ctypes.c_uint64),
        ("end", ctypes.c_uint64),
        ("_launch", ctypes.c_char * 72),
        ("name", ctypes.c_char_p),
    )


class CuptiTracer:
    name = "CUPTI: every kernel, and every wait"

    def __init__(self, library: Any) -> None:
        self._library, self._launches, self._waits = library, Launches(), 0
        self._lent: dict[int, Any] = {}
        self._spare: list[Any] = []
        callbacks = _Request(self._lend), _Complete(self._read)
        _registered.append(callbacks)
        self._call("cuptiActivityRegisterCallbacks", *callbacks)
        for kind in (KERNEL, SYNCHRONISATION):
            self._call("cuptiActivityEnable", kind)

    def _call(self, name: str, *arguments: Any) -> None:
        if status := getattr(self._library, name)(*arguments):
            raise OSError(f"{name} gave error {status}")

    def _lend(self, buffer: Any, size: Any, most_records: Any) -> None:
        memory = self._spare.pop() if self._spare else (ctypes.c_uint64 * (BUFFER_BYTES // 8))()
        self._lent[ctypes.addressof(memory)] = memory
        buffer[0], size[0], most_records[0] = ctypes.addressof(memory), BUFFER_BYTES, 0

    def _read(self, context: int, stream: int, buffer: int, size: int, filled: int) -> None:
        record, arguments = ctypes.POINTER(_KernelRecord)(), (ctypes.c_void_p(buffer), ctypes.c_size_t(filled))
        while not self._library.cuptiActivityGetNextRecord(*arguments, ctypes.byref(record)):
            found = record.contents
            if found.kind == KERNEL:
                self._launches.append(((found.name or b"").decode(), (found.end - found.start) / 1e9))
            self._waits += found.kind == SYNCHRONISATION
        self._spare.append(self._lent.pop(buffer))

    def take(self) -> tuple[Launches, int]:
        self._call("cuptiActivityFlushAll", FORCED)
        found, self._launches, self._waits = (self._launches, max(self._waits - 1, 0)), [], 0  # less the caller's wait
        return found

    def close(self) -> None:
        for kind in (KERNEL, SYNCHRONISATION):
            self._call("cuptiActivityDisable", kind)
        self.take()


class EventTracer:
    """It times the back end's calls, and so misses the kernels that CuPy writes for arithmetic on arrays."""

    def __init__(self, cupy: Any, stack: ExitStack, reason: str) -> None:
        self.name = f"CUDA events: only the back end's own kernels, library calls and waits ({reason})"
        self._cupy, self._events, self._waits, self._inside = cupy, list[tuple[str, Any, Any]](), 0, False
        wrapped = {
            self._timed: {
                Kernels: ("__call__",),
                CudaFourier: ("forward", "inverse"),
                CudaBackend: ("matmul", "divide", "solve", "fft2", "rfft", "irfft"),
            },
            self._counted: {Sums: ("fetch",), CudaBackend: ("download", "finish", "correlate", "check_solves")},
        }
        for wrap, owners in wrapped.items():
            for owner, names in owners.items():
                for name in names:
                    stack.enter_context(mock.patch.object(owner, name, wrap(getattr(owner, name))))

    def _timed(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def timed(owner: Any, *arguments: Any, **keywords: Any) -> Any:
            if self._inside:
                return method(owner, *arguments, **keywords)
            start, end = self._cupy.cuda.Event(), self._cupy.cuda.Event()
            self._events.append((arguments[0] if isinstance(owner, Kernels) else method.__qualname__, start, end))
            self._inside = True
            start.record()
            try:
                return method(owner, *arguments, **keywords)
            finally:
                end.record()
                self._inside = False

        return timed

    def _counted(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def counted(*arguments: Any, **keywords: Any) -> Any:
            self._waits += 1
            return method(*arguments, **keywords)

        return counted

    def take(self) -> tuple[Launches, int]:
        events, waits, self._events, self._waits = self._events, self._waits, [], 0
        return [(name, self._cupy.cuda.get_elapsed_time(start, end) / 1e3) for name, start, end in events], waits


def load_cupti() -> Any:
    from cuda.pathfinder import load_nvidia_dynamic_lib  # which CuPy brings

    return ctypes.CDLL(load_nvidia_dynamic_lib("cupti").abs_path)


@contextmanager
def tracing(cupy: Any) -> Iterator[Tracer]:
    with ExitStack() as stack:
        try:
            tracer: Any = CuptiTracer(load_cupti())
            stack.callback(tracer.close)
        except Exception as error:  # it is not installed, or the driver refuses it
            tracer = EventTracer(cupy, stack, f"no CUPTI: {str(error).splitlines()[0][:200]}")
        yield tracer
