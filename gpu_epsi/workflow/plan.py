"""Cut a line into pieces that fit in memory.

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
from gpu_epsi.methods.choices import SCATTERING_SOLVERS
from gpu_epsi.methods.job import log
from gpu_epsi.methods.routes import route
from gpu_epsi.methods.settings import Settings
from gpu_epsi.operators.curvelets import require_curvelets
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.grid import grid_samples

MARGIN = 500.0  # m; multiples from dipping reflectors bounce outside the span of their shot and receiver
STRIDE = 0.5  # of the overlap: near the least total work, at modest memory
SMALLEST_MARGIN, SMALLEST_STRIDE = 4, 8  # stations
BASE_BYTES = 330_000_000  # the interpreter, libraries and bounded work arrays
USABLE = 0.9  # of the free memory
FRAME_CUBES = 28  # five arrays of curvelet coefficients, which are five times redundant, and work space
HOST_CUBES = 4.2  # arrays the size of a piece's grid that the host holds at the peak


def solver_cubes(settings: Settings, wants_response: bool) -> float:
    """The same count for the device, with a spectrum as a cube and a half."""
    scattering = settings.gaps in SCATTERING_SOLVERS
    if settings.method == "robust" and route(settings) == "pilot" and not (scattering or wants_response):
        return 8.0 if settings.subtraction == "pattern" else 3.0
    return 11.5 + FRAME_CUBES * (settings.transform != "none") + 4 * (scattering or settings.method != "robust")


def _cpu_cubes(cubes: float) -> float:
    """When the host is the device too, it holds the line beside the solver's arrays."""
    return max(HOST_CUBES, cubes + 1.2)


@dataclass(frozen=True)
class Plan:
    geometry: Geometry
    samples: int
    cubes: float
    width: int  # stations of a window
    starts: tuple[int, ...]  # of the windows; for flat earths, the gathers' numbers
    margin: int = 0

    def bytes_for(self, cubes: float) -> int:
        return int(cubes * 4 * self.samples * self.width * (1 if self.geometry.flat else self.width)) + BASE_BYTES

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

    def near_offsets(self, piece: Geometry, owned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each trace of the near gap that a piece answers for: its shot's nearest trace, and its own offset."""
        nearest = self.geometry.nearest
        template = owned[np.isin(piece.trace[owned], self.geometry.nearest_traces)]
        return np.repeat(template, nearest), np.outer(np.sign(piece.offset[template]), np.arange(nearest)).ravel()

    def near_places(self, piece: Geometry, owned: np.ndarray) -> np.ndarray:
        """The places of those traces among all of the near gap, by shot and then offset."""
        template, offset = self.near_offsets(piece, owned)
        return np.searchsorted(self.geometry.shots, piece.shot[template]) * self.geometry.nearest + np.abs(offset)

    def members(self, index: int) -> tuple[Geometry, np.ndarray]:
        """The traces of a piece, and which of them it answers for."""
        geometry, start = self.geometry, self.starts[index]
        if geometry.flat:
            piece = geometry.select(geometry.shot == start)
            return piece, np.arange(len(piece.trace))
        ends = geometry.shot, geometry.receiver
        piece = geometry.select((np.minimum(*ends) >= start) & (np.maximum(*ends) < start + self.width))
        seams = np.add(self.starts[1:], self.starts[:-1]) + self.width - 1  # twice the midpoints between centres
        return piece, np.flatnonzero(np.searchsorted(seams, piece.shot + piece.receiver) == index)


def windows(geometry: Geometry, samples: int, cubes: float, widest: float = math.inf) -> Plan:
    """The best plan no wider than `widest` stations, or else the narrowest that works at all."""
    stations, reach = geometry.stations, geometry.reach
    if geometry.flat:
        return Plan(geometry, samples, cubes, stations, tuple(geometry.shots.tolist()))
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
    """Refuses, before any work, a job whose smallest piece does not fit."""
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
    geometry: Geometry, samples: int, dt: float, settings: Settings, sparse: bool, local_rank: int = 0
) -> tuple[Backend, Plan]:
    """Under "auto", a GPU too small for the smallest piece gives way to the CPU."""
    if settings.transform == "curvelet":
        require_curvelets()
    samples = grid_samples(geometry, samples, dt)
    cubes = solver_cubes(settings, sparse)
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
