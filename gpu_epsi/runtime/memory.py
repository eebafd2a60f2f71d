"""Whether a job's windows fit. Memory never changes a result: a job that does not fit is refused."""

import math
from typing import NamedTuple

from gpu_epsi.backends import host
from gpu_epsi.backends.interface import Backend
from gpu_epsi.errors import EpsiError, format_bytes

BASE_BYTES = 330_000_000  # the interpreter, libraries and bounded work arrays
USABLE = 0.9  # of the free memory


class Needs(NamedTuple):
    """Bytes at the peak of the widest window."""

    device: int  # which may be the host
    host: int  # beside a GPU
    window: str  # its size, in words

    @classmethod
    def of(cls, device_samples: float, host_samples: float, window: str, size: int = 4) -> "Needs":
        """`size` is the bytes of a sample."""
        return cls(int(size * device_samples) + BASE_BYTES, int(size * host_samples) + BASE_BYTES, window)


def refuse_too_large(needs: Needs, max_memory: int | None, backend: Backend, sharers: int = 1, held: int = 0) -> None:
    """Before any work. `sharers` are the ranks on its card, and `held` the bytes that it has there already."""
    allowed = (max_memory or math.inf) - held
    limits = {"memory": (needs.host if backend.card else needs.device, USABLE * host.free_bytes() + BASE_BYTES / 2)}
    if backend.card:
        limits["GPU memory"] = needs.device, USABLE * backend.free_bytes() / sharers
    for name, (needed, free) in limits.items():
        if needed > min(free, allowed):
            limit = (
                f"--max-memory allows {format_bytes(allowed)}" if allowed < free else f"{format_bytes(free)} is free"
            )
            raise EpsiError(
                f"This job needs {format_bytes(needed)} of {name} ({needed} bytes) for each window, of {needs.window}, "
                f"and {limit}. Allow more, or cut the far offsets or the record length."
            )
