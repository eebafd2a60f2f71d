"""A strict stand-in for the parts of CuPy, cuFFT and cuBLAS that the back end uses, from their documented arguments."""

import ctypes
import sys
import types
from functools import partial
from importlib.machinery import ModuleSpec
from types import SimpleNamespace

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.lib.stride_tricks import as_strided

from tests.cuda import caches, emulator, undefined
from tests.cuda.ledger import charge, on_device
from tests.cuda.standin_arrays import (
    Device,
    Event,
    Stream,
    alloc_pinned_memory,
    buffer_at,
    counts,
    delegate,
    inner,
    machine,
    ndarray,
    outer,
    traffic,
    used,
)

FUNCTIONS = (
    "abs arange ascontiguousarray broadcast_to clip concatenate copysign cos empty empty_like exp eye log "
    "maximum median minimum roll sin sort sqrt stack tile trace where zeros"
)
R2C, C2R, FORWARD, INVERSE = 0x2A, 0x2C, -1, 1
D2Z, Z2D = 0x6A, 0x6C
TYPES = {R2C: "fF", C2R: "Ff", D2Z: "dD", Z2D: "Dd"}
OP_N, OP_C, HOST_POINTERS = 0, 2, 0


class Module(types.ModuleType):
    """Records every name that is taken from it."""

    def __init__(self, name, /, **members):
        super().__init__(name)
        self._members, self.__path__, self.__spec__ = members, [], ModuleSpec(name, None)

    def __getattr__(self, name):
        if name not in self._members:
            raise AttributeError(name)
        used[f"{self.__name__}.{name}"] |= set()
        setattr(self, name, self._members[name])  # or the recording would count as the host's work at every call
        return self._members[name]


class RawModule:
    def __init__(self, *, code, options):
        used["cupy.RawModule"] |= {"code", "options"}
        self._code = code
        caches.compile_once(code)

    def get_function(self, name):
        used["cupy.RawModule.get_function"] = set()

        @on_device
        def launch(grid, block, arguments):
            code, threads = (emulator.serial(self._code), 1) if machine.serial else (self._code, *block)
            emulator.launch(code, name, *grid, threads, inner(arguments), machine.reverse)
            charge(sum(value.host.nbytes for value in arguments if isinstance(value, ndarray)))

        return launch


class PlanNd:
    def __init__(
        self, shape, inembed, istride, idist, onembed, ostride, odist, kind, batch, order, last_axis, last_size
    ):
        (self.length,), bins = shape, shape[0] // 2 + 1
        assert (inembed, onembed, last_size) == (
            ((self.length,), (bins,), bins) if kind in (R2C, D2Z) else ((bins,), shape, self.length)
        )
        assert order == "C" and max(istride * inembed[0], ostride * onembed[0]) < 2**31
        self.kind = kind
        self.layouts = (((inembed[0], batch), (istride, idist)), ((onembed[0], batch), (ostride, odist)))
        counts["allocations"] += 1
        machine.plans += 1

    def __del__(self):
        machine.plans -= 1

    @on_device
    def fft(self, source, target, direction):
        used["cupy.cuda.cufft.PlanNd.fft"] = set()
        kinds = TYPES[self.kind]
        assert source.dtype.char + target.dtype.char == kinds
        source, target = (
            _strided(array.data.ptr, *layout, kind)
            for array, layout, kind in zip((source, target), self.layouts, kinds)
        )
        charge(source.nbytes + target.nbytes, 25 * source.size)
        if self.kind in (R2C, D2Z):
            target[...] = scipy.fft.rfft(source, axis=0)
            return
        undefined.check_hermitian(source, self.length)
        target[...] = scipy.fft.irfft(source, self.length, axis=0, norm="forward")
        source[...] = np.nan


def _strided(address, shape, strides, dtype):
    flat = buffer_at(address, 1 + sum((size - 1) * stride for size, stride in zip(shape, strides)), dtype)
    return as_strided(flat, shape, [stride * flat.itemsize for stride in strides])


def _gemm(dtype):
    @on_device
    def call(
        handle, transa, transb, m, n, k, alpha, A, lda, strideA, B, ldb, strideB, beta, C, ldc, strideC, batchCount
    ):
        def matrices(address, rows, columns, leading, stride, operation):
            rows, columns = (rows, columns) if operation == OP_N else (columns, rows)
            assert leading >= rows and operation in (OP_N, OP_C)
            stored = _strided(address, (batchCount, rows, columns), (stride, 1, leading), dtype)
            return stored if operation == OP_N else stored.conj().swapaxes(1, 2)

        assert handle.mode == HOST_POINTERS
        alpha, beta = (
            np.frombuffer(ctypes.string_at(pointer, np.dtype(dtype).itemsize), dtype)[0] for pointer in (alpha, beta)
        )
        size = np.dtype(dtype).itemsize
        charge(batchCount * size * (m * k + k * n + m * n), batchCount * size * size // 8 * m * n * k)
        out = matrices(C, m, n, ldc, strideC, OP_N)
        out[...] = alpha * (matrices(A, m, k, lda, strideA, transa) @ matrices(B, k, n, ldb, strideB, transb)) + (
            beta * out if beta else 0
        )

    return call


@on_device
def _upload(array):
    if isinstance(array, ndarray):
        return array
    counts["uploads"] += 1
    traffic["up"] += np.asarray(array).nbytes
    traffic["pinned"] = max(traffic["pinned"], np.asarray(array).nbytes)
    return outer(np.array(array))


def _batch(addresses, count, rows, columns, leading, dtype):
    return [
        _strided(int(address), (rows, columns), (1, leading), dtype)
        for address in buffer_at(addresses, count, np.int64)
    ]


@on_device
def _getrf(dtype, handle, n, Aarray, lda, PivotArray, infoArray, batchSize):
    charge(16 * batchSize * n * n, 3 * batchSize * n**3)
    pivots, status = (
        buffer_at(PivotArray, batchSize * n, np.int32).reshape(-1, n),
        buffer_at(infoArray, batchSize, np.int32),
    )
    for index, matrix in enumerate(_batch(Aarray, batchSize, n, n, lda, dtype)):
        matrix[...], rows, status[index] = scipy.linalg.get_lapack_funcs("getrf", [matrix])(matrix)
        pivots[index] = rows + 1


@on_device
def _getrs(dtype, handle, trans, n, nrhs, Aarray, lda, devIpiv, Barray, ldb, info, batchSize):
    charge(8 * batchSize * n * (n + 2 * nrhs), 8 * batchSize * n * n * nrhs)
    assert trans == OP_N and min(lda, ldb) >= n
    pivots = buffer_at(devIpiv, batchSize * n, np.int32).reshape(-1, n)
    for factors, rows, sides in zip(
        _batch(Aarray, batchSize, n, n, lda, dtype), pivots, _batch(Barray, batchSize, n, nrhs, ldb, dtype)
    ):
        sides[...] = scipy.linalg.lu_solve((factors, rows - 1), sides, check_finite=False)
    ctypes.memset(info, 0, 4)


class _Sparse:
    def __init__(self, matrix):
        self._matrix = matrix

    def __matmul__(self, dense):
        return outer(np.asfortranarray(self._matrix @ inner(dense)))  # as cuSPARSE returns it


def _modules():
    handle = SimpleNamespace(mode=1)
    cufft = Module(
        "cupy.cuda.cufft",
        PlanNd=PlanNd,
        CUFFT_R2C=R2C,
        CUFFT_C2R=C2R,
        CUFFT_D2Z=D2Z,
        CUFFT_Z2D=Z2D,
        CUFFT_FORWARD=FORWARD,
        CUFFT_INVERSE=INVERSE,
    )
    cublas = Module(
        "cupy_backends.cuda.libs.cublas",
        CUBLAS_OP_N=OP_N,
        CUBLAS_OP_C=OP_C,
        CUBLAS_POINTER_MODE_HOST=HOST_POINTERS,
        getPointerMode=lambda handle: handle.mode,
        setPointerMode=lambda handle, mode: setattr(handle, "mode", mode),
        cgemmStridedBatched=_gemm(np.complex64),
        cgetrfBatched=partial(_getrf, np.complex64),
        cgetrsBatched=partial(_getrs, np.complex64),
        zgemmStridedBatched=_gemm(np.complex128),
        zgetrfBatched=partial(_getrf, np.complex128),
        zgetrsBatched=partial(_getrs, np.complex128),
        dgemmStridedBatched=_gemm(np.float64),
        sgemmStridedBatched=_gemm(np.float32),
    )
    runtime = Module(
        "cupy.cuda.runtime",
        getDeviceCount=lambda: machine.devices,
        getDeviceProperties=lambda index: {"name": b"Stand-in"},
    )
    cuda = Module(
        "cupy.cuda",
        cufft=cufft,
        runtime=runtime,
        Device=Device,
        Stream=Stream,
        Event=Event,
        get_elapsed_time=lambda start, end: 1000 * (end.time - start.time),
        alloc_pinned_memory=alloc_pinned_memory,
        device=Module("cupy.cuda.device", get_cublas_handle=lambda: handle),
    )
    pool = Module("cupy.cuda.MemoryPool", free_bytes=lambda: 0, used_bytes=lambda: 0, get_limit=lambda: 0)
    cupy = Module(
        "cupy",
        **{
            name: delegate(f"cupy.{name}", getattr(undefined if "empty" in name else np, name))
            for name in FUNCTIONS.split()
        },
        fft=Module(
            "cupy.fft",
            **{
                name: delegate(f"cupy.fft.{name}", getattr(undefined if name == "irfft" else scipy.fft, name))
                for name in ("fft2", "ifft2", "rfft", "irfft")
            },
            config=Module("cupy.fft.config", get_plan_cache=lambda: caches.plans),
        ),
        linalg=Module("cupy.linalg", solve=delegate("cupy.linalg.solve", undefined.solve)),
        asarray=_upload,
        asnumpy=ndarray.get,
        get_default_memory_pool=lambda: pool,
        ndarray=ndarray,
        RawModule=RawModule,
        cuda=cuda,
    )
    libraries = Module("cupy_backends.cuda.libs", cublas=cublas)
    return [cupy, cuda, libraries, Module("cupyx.scipy.sparse", csr_matrix=_Sparse)]


MODULES = _modules()
cupy = MODULES[0]


def install(monkeypatch):
    for module in MODULES:
        monkeypatch.setitem(sys.modules, module.__name__, module)
