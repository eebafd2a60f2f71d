"""Cut a line into windows that fit in memory.

The data are banded, so a square window of stations holds all that the traces in its middle need. Windows overlap by
a streamer and two margins, and each trace is taken from the window whose centre is nearest to its midpoint.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpu_epsi.backends import host
from gpu_epsi.backends.interface import Backend
from gpu_epsi.backends.selection import select_backend
from gpu_epsi.errors import EpsiError, format_bytes
from gpu_epsi.operators.curvelets import require_curvelets
from gpu_epsi.progress import log
from gpu_epsi.settings import Settings
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.grid import grid_samples

MARGIN = 500.0  # m; multiples from dipping reflectors bounce outside the span of their shot and receiver
SAFE_MARGIN = 200.0  # m; a narrower one deserves a warning
STRIDE = 0.5  # of the overlap: near the least total work, at modest memory
SMALLEST_MARGIN, SMALLEST_STRIDE = 4, 8  # stations
BASE_BYTES = 330_000_000  # the interpreter, libraries and bounded work arrays
USABLE = 0.9  # of the free memory
HOST_CUBES = 4.2  # arrays the size of a window's grid that the host holds at the peak


def _cpu_cubes(cubes: float) -> float:
    """When the host is the device too, it holds the line beside the solver's arrays."""
    return max(HOST_CUBES, cubes + 1.2)


@dataclass(frozen=True)
class Plan:
    geometry: Geometry
    samples: int
    cubes: float
    width: int  # stations of a window
    starts: tuple[int, ...]  # of the windows
    margin: int = 0

    @property
    def cells(self) -> int:
        return self.width**2

    @property
    def margins_are_narrow(self) -> bool:
        return self.margin * self.geometry.dx < SAFE_MARGIN and len(self.starts) > 1

    def bytes_for(self, cubes: float) -> int:
        return int(cubes * 4 * self.samples * self.cells) + BASE_BYTES

    @property
    def device_bytes(self) -> int:
        return self.bytes_for(self.cubes)

    @property
    def cpu_bytes(self) -> int:
        return self.bytes_for(_cpu_cubes(self.cubes))

    @property
    def layout(self) -> dict[str, Any]:
        """What ranks must agree on, and a checkpoint must keep."""
        return {"width": self.width, "starts": list(self.starts), "margin": self.margin}

    def with_layout(self, layout: dict[str, Any]) -> "Plan":
        return replace(self, width=layout["width"], starts=tuple(layout["starts"]), margin=layout["margin"])

    def near_offsets(self, window: Geometry, owned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each trace of the near gap that a window answers for: its shot's nearest trace, and its own offset."""
        nearest = self.geometry.nearest
        template = owned[np.isin(window.trace[owned], self.geometry.nearest_traces)]
        return np.repeat(template, nearest), np.outer(np.sign(window.offset[template]), np.arange(nearest)).ravel()

    def near_places(self, window: Geometry, owned: np.ndarray) -> np.ndarray:
        """The places of those traces among all of the near gap, by shot and then offset."""
        template, offset = self.near_offsets(window, owned)
        return np.searchsorted(self.geometry.shots, window.shot[template]) * self.geometry.nearest + np.abs(offset)

    def members(self, index: int) -> tuple[Geometry, np.ndarray]:
        """The traces of a window, and which of them it answers for."""
        geometry, start = self.geometry, self.starts[index]
        ends = geometry.shot, geometry.receiver
        window = geometry.select((np.minimum(*ends) >= start) & (np.maximum(*ends) < start + self.width))
        seams = np.add(self.starts[1:], self.starts[:-1]) + self.width - 1  # twice the midpoints between centres
        return window, np.flatnonzero(np.searchsorted(seams, window.shot + window.receiver) == index)


class GatherPlan(Plan):
    """Each gather is a window of its own, and `starts` are their numbers."""

    @property
    def cells(self) -> int:
        return self.width

    @property
    def margins_are_narrow(self) -> bool:
        return False

    def members(self, index: int) -> tuple[Geometry, np.ndarray]:
        gather = self.geometry.select(self.geometry.shot == self.starts[index])
        return gather, np.arange(len(gather.trace))


def windows(geometry: Geometry, samples: int, cubes: float, widest: float = math.inf) -> Plan:
    """The best plan no wider than `widest` stations, or else the narrowest that works at all."""
    stations, reach = geometry.stations, geometry.reach
    if geometry.flat:
        return GatherPlan(geometry, samples, cubes, stations, tuple(geometry.shots.tolist()))
    margin = max(SMALLEST_MARGIN, round(MARGIN / geometry.dx))
    preferred = (1 + STRIDE) * (reach + 2 * margin)
    width = int(max(min(preferred, widest), reach + 2 * SMALLEST_MARGIN + SMALLEST_STRIDE))
    if stations <= max(width, min(1.1 * preferred, widest)):
        return Plan(geometry, samples, cubes, stations, (0,), margin)
    margin = min(margin, max(SMALLEST_MARGIN, int(0.38 * (width - reach))))
    overlap = reach + 2 * margin
    count = math.ceil((stations - overlap) / (width - overlap))
    width = math.ceil((stations + (count - 1) * overlap) / count)
    starts = np.linspace(0, stations - width, count).round().astype(int)
    return Plan(geometry, samples, cubes, width, tuple(starts.tolist()), margin)


def plan_within_memory(geometry: Geometry, samples: int, cubes: float, settings: Settings, backend: Backend) -> Plan:
    """Refuses, before any work, a job whose smallest window does not fit."""
    allowed = settings.max_memory or math.inf
    host_cubes = _cpu_cubes(cubes) if backend.name == "cpu" else HOST_CUBES
    limits = {"memory": (host_cubes, USABLE * host.free_bytes() + BASE_BYTES / 2)}
    if backend.name != "cpu":
        limits["GPU memory"] = cubes, USABLE * backend.free_bytes()
    widest = min(
        math.sqrt(max(min(free, allowed) - BASE_BYTES, 0) / (4 * samples * count)) for count, free in limits.values()
    )
    plan = windows(geometry, samples, cubes, widest)
    for name, (count, free) in limits.items():
        needed = plan.bytes_for(count)
        if needed > min(free, allowed):
            limit = (
                f"--max-memory allows {format_bytes(allowed)}" if allowed < free else f"{format_bytes(free)} is free"
            )
            raise EpsiError(
                f"This job needs {format_bytes(needed)} of {name} ({needed} bytes) for its smallest piece, "
                f"{plan.width} stations of {samples} samples, and {limit}. "
                "Allow more, or cut the far offsets or the record length."
            )
    return plan


def choose_backend(
    geometry: Geometry, samples: int, dt: float, settings: Settings, cubes: float, local_rank: int = 0
) -> tuple[Backend, Plan]:
    """Under "auto", a GPU too small for the smallest window gives way to the CPU."""
    if settings.transform == "curvelet":
        require_curvelets()
    samples = grid_samples(geometry, samples, dt)
    backend, reason = select_backend(settings.device, local_rank)
    try:
        plan = plan_within_memory(geometry, samples, cubes, settings, backend)
    except EpsiError as refusal:
        if settings.device != "auto" or backend.name == "cpu":
            raise
        backend = select_backend("cpu")[0]
        reason = f"the GPU is too small: {refusal}"
        plan = plan_within_memory(geometry, samples, cubes, settings, backend)
    log.info("Device: %s (%s).", backend.description, reason.rstrip("."))
    return backend, plan
