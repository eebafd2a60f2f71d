"""Device arrays for the CuPy stand-in: NumPy inside, but as strict as CuPy, and counted."""

import operator
import threading
import time
import weakref
from collections import Counter, defaultdict
from types import SimpleNamespace

import numpy as np

from tests.cuda import caches, undefined
from tests.cuda.ledger import charge, on_device

LARGE = 1 << 17  # bytes, from which the system may take freed memory back

counts = Counter()  # of allocations, uploads, downloads and waits
traffic = Counter()  # bytes "up" and "down", and the largest "pinned" buffer
machine = SimpleNamespace(reverse=False, serial=False, devices=1, free=8 << 30, plans=0)
used = defaultdict(set)  # each CuPy name that was touched, with its keywords
_buffers = {}  # by the id of each live allocation: its first byte, its end, and a weak reference to it


class _Thread(threading.local):
    card = 0  # the current one


thread = _Thread()


def inner(value):
    """Unwrap arguments, refusing host arrays."""
    if isinstance(value, ndarray):
        if value.card != thread.card:
            raise ValueError(f"an array of device {value.card} was used while {thread.card} is current")
        return value.host
    if isinstance(value, np.ndarray):
        raise TypeError("a host array reached a device operation")
    return type(value)(map(inner, value)) if isinstance(value, tuple | list) else value


def _root(array):
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def outer(value):
    """Wrap results. Reductions give zero-dimensional arrays, and memory not seen before is an allocation."""
    if not isinstance(value, np.ndarray | np.generic):
        return value
    array = np.asarray(value)
    root = _root(array)
    if (key := id(root)) not in _buffers:
        counts["allocations"] += 1
        start = root.ctypes.data
        _buffers[key] = start, start + root.nbytes, weakref.ref(root, lambda _, pop=_buffers.pop: pop(key))
    return (_Large if root.nbytes > LARGE else ndarray)(array)


def buffer_at(address, extent, dtype):
    """The device memory at a raw pointer. It must lie inside one live allocation."""
    size = extent * np.dtype(dtype).itemsize
    for start, end, root in reversed(list(_buffers.values())):
        if start <= address and address + size <= end:
            return root().ravel("K").view(np.uint8)[address - start :][:size].view(dtype)
    raise ValueError("a pointer is outside device memory")


def _arrays(values):
    for value in values:
        yield from _arrays(value) if isinstance(value, tuple | list) else [value] * isinstance(value, np.ndarray)


def computed(name, result, operands):
    """Wrap a result, and charge for the memory and the flops that it took. Views are free."""
    operands, made = list(_arrays(operands)), np.asarray(result)
    is_view = any(_root(made) is _root(operand) for operand in operands) and not name.startswith("__i")
    gathered = name.endswith(("take", "getitem__"))
    if not is_view and not name.endswith(("empty", "empty_like")):
        flops = 2 * made.size * operands[0].shape[-1] if "matmul" in name else 25 * made.size * ("fft" in name)
        charge(made.nbytes + (made.nbytes if gathered else sum(operand.nbytes for operand in operands)), flops)
        caches.need_kernel(name, [*operands, made])
    return outer(result)


def delegate(name, function):
    @on_device
    def call(*arguments, **keywords):
        used[name] |= set(keywords)
        operands = inner(arguments)
        if name.endswith("astype"):
            undefined.check_cast(function.__self__, *arguments)
        elif name.endswith("fft") or name.endswith("fft2"):
            caches.plans.need((name, operands[0].shape, operands[0].dtype, *operands[1:], repr(keywords)))
        result = function(*operands, **{key: inner(value) for key, value in keywords.items()})
        return computed(name, result, (operands, getattr(function, "__self__", None)))

    return call


class Device:
    def __init__(self, index):
        used.update(
            {f"cupy.cuda.Device.{name}": set() for name in ("mem_info", "pci_bus_id", "__enter__", "synchronize")}
        )
        self._index, self._before = index, []
        self.mem_info, self.pci_bus_id = (machine.free, 8 << 30), f"0000:0{index}:00.0"

    def __enter__(self):
        self._before.append(thread.card)
        thread.card = self._index

    def __exit__(self, *exception):
        thread.card = self._before.pop()

    def synchronize(self):
        counts["waits"] += 1


class Stream:
    """Its copies happen only when it is synchronised, so a buffer that is reused too early shows."""

    def __init__(self, *, non_blocking):
        used["cupy.cuda.Stream"] |= {"non_blocking"}
        self.copies = []

    @on_device
    def synchronize(self):
        used["cupy.cuda.Stream.synchronize"] = set()
        counts["waits on other streams"] += 1
        while self.copies:
            np.copyto(*self.copies.pop(0))


class Event:
    def record(self):
        used["cupy.cuda.Event.record"] = set()
        self.time = time.perf_counter()


class _Pinned(bytearray):
    pass


def alloc_pinned_memory(size):
    traffic["planned"] += size
    return _Pinned(size)


def _is_pinned(array):
    return isinstance(getattr(_root(array).base, "obj", _root(array).base), _Pinned)


def _attribute(name):
    used[f"cupy.ndarray.{name}"] = set()
    return property(operator.attrgetter(f"host.{name}"))


class ndarray:
    __array_ufunc__ = None
    METHODS = "any argmax astype clip conj copy max mean min ravel repeat reshape sum swapaxes take transpose view"

    def __init__(self, host):
        self.host, self.card = host, thread.card

    dtype, flags, itemsize, ndim, shape, size, strides = map(
        _attribute, ["dtype", "flags", "itemsize", "ndim", "shape", "size", "strides"]
    )

    @on_device
    def __getattr__(self, name):
        if name in ("real", "imag", "base"):
            used[f"cupy.ndarray.{name}"] |= set()
            return outer(getattr(self.host, name))
        raise AttributeError(name)

    def __array__(self, *arguments, **keywords):
        raise TypeError("implicit conversion of a device array to the host")

    @property
    @on_device
    def data(self):
        used["cupy.ndarray.data"], used["cupy.cuda.MemoryPointer.ptr"] = set(), set()
        return SimpleNamespace(ptr=inner(self).ctypes.data)

    @property
    def device(self):
        used["cupy.ndarray.device"] = set()
        return Device(self.card)

    @on_device
    def get(self, out=None):
        used["cupy.ndarray.get"] |= {"out"}
        counts["downloads"] += 1
        counts["waits"] += 1
        traffic["down"] += self.host.nbytes
        if out is None:
            return self.host.copy()
        assert (out.dtype, out.shape, _is_pinned(out)) == (self.dtype, self.shape, True)
        out[...] = self.host
        return out

    @on_device
    def set(self, array, stream=None):
        used["cupy.ndarray.set"] |= {"stream"}
        assert (array.dtype, array.shape, array.flags.c_contiguous) == (self.dtype, self.shape, True)
        assert self.host.flags.c_contiguous and (stream is None or _is_pinned(array))
        counts["uploads"] += 1
        traffic["up"] += array.nbytes
        if stream is None:
            counts["waits"] += 1
            inner(self)[...] = array
        else:
            stream.copies.append((inner(self), array))

    def __len__(self):
        return len(self.host)

    def _index(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, ndarray) and part.dtype == bool for part in parts):
            counts["waits"] += 1
        return inner(index)

    @on_device
    def __getitem__(self, index):
        return computed("__getitem__", inner(self)[self._index(index)], [self.host])

    @on_device
    def __setitem__(self, index, value):
        target, index, value = inner(self), self._index(index), inner(value)
        undefined.assign(target, index, value)
        charge(2 * np.asarray(value).nbytes)
        scatters = any(True for _ in _arrays([index]))
        caches.need_kernel(
            "scatter" if scatters else "setitem", [*_arrays([value]), target if scatters else target[index]]
        )

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())


class _Large(ndarray):
    @on_device
    def __del__(self):
        del self.host  # giving memory back to the system is no work of the host's beside a card


def _method_of(name):
    return on_device(
        lambda self, *arguments, **keywords: delegate(f"cupy.ndarray.{name}", getattr(inner(self), name))(
            *arguments, **keywords
        )
    )


for _name in ndarray.METHODS.split():
    setattr(ndarray, _name, _method_of(_name))


def _operator(method):
    @on_device
    def call(self, *other):
        if other and isinstance(other[0], list | tuple):
            raise TypeError("CuPy's operators take only its own arrays, and scalars")
        operands = inner((self, *other))
        result = (undefined.matmul if method == "__matmul__" else getattr(np.ndarray, method))(*operands)
        return computed(method, result, operands)

    return call


OPERATORS = "add sub mul truediv pow mod matmul and or lt le gt ge eq ne neg abs invert"
for _name in OPERATORS.split():
    for _method in (f"__{_name}__", f"__r{_name}__", f"__i{_name}__"):
        if hasattr(np.ndarray, _method):
            setattr(ndarray, _method, _operator(_method))
