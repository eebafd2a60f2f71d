"""Device arrays for the CuPy stand-in: NumPy inside, but as strict as CuPy, and counted."""

import operator
import weakref
from collections import Counter, defaultdict
from types import SimpleNamespace

import numpy as np

counts = Counter()  # of allocations, uploads, downloads and waits
traffic = Counter()  # bytes "up" and "down", and the largest "pinned" buffer
machine = SimpleNamespace(reverse=False, devices=1, free=8 << 30, current=0, plans=0)
used = defaultdict(set)  # each CuPy name that was touched, with its keywords
_buffers = weakref.WeakValueDictionary()


def inner(value):
    """Unwrap arguments, refusing host arrays."""
    if isinstance(value, ndarray):
        if value.card != machine.current:
            raise ValueError(f"an array of device {value.card} was used while {machine.current} is current")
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
    if _buffers.get(id(root)) is not root:
        counts["allocations"] += 1
        _buffers[id(root)] = root
    return ndarray(array)


def buffer_at(address, extent, dtype):
    """The device memory at a raw pointer. It must lie inside one live allocation."""
    size = extent * np.dtype(dtype).itemsize
    for root in list(_buffers.values()):
        if root.ctypes.data <= address and address + size <= root.ctypes.data + root.nbytes:
            start = address - root.ctypes.data
            return root.ravel("K").view(np.uint8)[start : start + size].view(dtype)
    raise ValueError("a pointer is outside device memory")


def delegate(name, function):
    def call(*arguments, **keywords):
        used[name] |= set(keywords)
        return outer(function(*inner(arguments), **{key: inner(value) for key, value in keywords.items()}))

    return call


class Device:
    def __init__(self, index):
        used.update({f"cupy.cuda.Device.{name}": set() for name in ("mem_info", "pci_bus_id", "__enter__")})
        self._index, self._before = index, []
        self.mem_info, self.pci_bus_id = (machine.free, 8 << 30), f"0000:0{index}:00.0"

    def __enter__(self):
        self._before.append(machine.current)
        machine.current = self._index

    def __exit__(self, *exception):
        machine.current = self._before.pop()


class ndarray:
    __array_ufunc__ = None
    METHODS = "any astype clip conj copy max mean repeat reshape sum swapaxes take transpose view"
    ATTRIBUTES = "dtype flags imag itemsize ndim real shape size strides"

    def __init__(self, host):
        self.host, self.card = host, machine.current

    def __getattr__(self, name):
        if name in self.METHODS.split():
            return delegate(f"cupy.ndarray.{name}", getattr(inner(self), name))
        if name in self.ATTRIBUTES.split():
            used[f"cupy.ndarray.{name}"] |= set()
            return outer(getattr(self.host, name))
        raise AttributeError(name)

    def __array__(self, *arguments, **keywords):
        raise TypeError("implicit conversion of a device array to the host")

    @property
    def data(self):
        used["cupy.ndarray.data"], used["cupy.cuda.MemoryPointer.ptr"] = set(), set()
        return SimpleNamespace(ptr=inner(self).ctypes.data)

    @property
    def device(self):
        used["cupy.ndarray.device"] = set()
        return Device(self.card)

    def get(self):
        used["cupy.ndarray.get"] = set()
        counts.update(downloads=1, waits=1)
        traffic["down"] += self.host.nbytes
        return self.host.copy()

    def set(self, array):
        used["cupy.ndarray.set"] = set()
        assert (array.dtype, array.shape, array.flags.c_contiguous) == (self.dtype, self.shape, True)
        counts.update(uploads=1, waits=1)
        traffic["up"] += array.nbytes
        inner(self)[...] = array

    def __len__(self):
        return len(self.host)

    def _index(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        counts["waits"] += any(isinstance(part, ndarray) and part.dtype == bool for part in parts)
        return inner(index)

    def __getitem__(self, index):
        return outer(inner(self)[self._index(index)])

    def __setitem__(self, index, value):
        inner(self)[self._index(index)] = inner(value)

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())


for _name in (
    "add",
    "sub",
    "mul",
    "truediv",
    "pow",
    "matmul",
    "and",
    "or",
    "lt",
    "le",
    "gt",
    "ge",
    "eq",
    "ne",
    "neg",
    "abs",
    "invert",
):
    for _method in (f"__{_name}__", f"__r{_name}__", f"__i{_name}__"):
        if hasattr(np.ndarray, _method):
            setattr(
                ndarray,
                _method,
                lambda self, *other, m=_method: outer(operator.methodcaller(m, *inner(other))(inner(self))),
            )
