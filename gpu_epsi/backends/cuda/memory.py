"""What a card is, and how much of its memory a solve can have."""

from typing import Any, NamedTuple


class Card(NamedTuple):
    name: str
    free: int
    total: int


def card(cupy: Any, index: int) -> Card:
    """By NVML, which sees every process. It finds the card by bus address, because its numbering is not CUDA's."""
    name = cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()
    device = cupy.cuda.Device(index)
    free, total = device.mem_info
    try:
        import pynvml

        pynvml.nvmlInit()
        try:
            memory = pynvml.nvmlDeviceGetMemoryInfo(pynvml.nvmlDeviceGetHandleByPciBusId(device.pci_bus_id))
        finally:
            pynvml.nvmlShutdown()
        free = min(free, memory.free)  # on a partitioned card, NVML reports the whole and CUDA our part
    except Exception:  # containers often lack NVML; CUDA's own figure serves
        pass
    return Card(name, int(free), int(total))


def free_bytes(cupy: Any, index: int) -> int:
    """Blocks that CuPy's pool keeps look used to the driver, but are ours to reuse. The pool may have a cap too."""
    pool = cupy.get_default_memory_pool()
    free = card(cupy, index).free + pool.free_bytes()
    limit = pool.get_limit()
    return int(min(free, limit - pool.used_bytes()) if limit else free)
