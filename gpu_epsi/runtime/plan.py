"""Cut a line into windows that fit in memory.

The data are banded, so a square window of stations holds all that the traces in its middle need. Windows overlap by
a streamer and two margins. Raw records, and clean ones that are held as a band, are taken by whole shots, and pass
gradually from one window to the next. Otherwise a trace comes from the window whose centre is nearest to its midpoint.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpu_epsi.backends import host
from gpu_epsi.backends.interface import Backend
from gpu_epsi.errors import EpsiError, format_bytes
from gpu_epsi.settings import Settings
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.wavefield.banded import PILOT_STATIONS

MARGIN = 500.0  # m; multiples from dipping reflectors bounce outside the span of their shot and receiver
SAFE_MARGIN = 200.0  # m; a narrower one deserves a warning
STRIDE = 0.5  # of the overlap: near the least total work on a square, at modest memory
RAW_STRIDE = 1.0
BAND_STRIDE, BAND_BYTES = (0.8, 1.2), 300_000_000  # as this size allows; a longer band costs memory for little time
PILOT_SHOTS = 24
SMALLEST_MARGIN, SMALLEST_STRIDE = 4, 8  # stations
HANDOVER, BAND_HANDOVER = 0.5, 0.2  # of the margin; bands share one wavelet and one filter, and so differ less
BASE_BYTES = 330_000_000  # the interpreter, libraries and bounded work arrays
USABLE = 0.9  # of the free memory


class Demand(NamedTuple):
    """Traces' worth of memory at the peak."""

    device: float  # which may be the host
    host: float  # beside a GPU


class Needs(NamedTuple):
    samples: int  # of a trace, from true time zero
    demand: Callable[[int], Demand]  # of a window of so many stations
    by_shot: bool = False
    banded: bool = False

    def bytes_for(self, width: int) -> Demand:
        return Demand(*(int(4 * self.samples * traces) + BASE_BYTES for traces in self.demand(width)))


class Handover(NamedTuple):
    entries: np.ndarray  # of a window's geometry: traces that the next window answers for
    share: np.ndarray  # of their multiples that comes from this one


@dataclass(frozen=True)
class Plan:
    geometry: Geometry
    width: int  # stations of a window
    starts: tuple[int, ...]  # of the windows
    margin: int = 0
    by_shot: bool = False
    banded: bool = False  # clean data are held as a band

    @property
    def margins_are_narrow(self) -> bool:
        return self.margin * self.geometry.dx < SAFE_MARGIN and len(self.starts) > len(self.geometry.sail_lines)

    @property
    def layout(self) -> dict[str, Any]:
        """What ranks must agree on, and a checkpoint must keep."""
        return {name: getattr(self, name) for name in ("width", "margin", "by_shot", "banded")} | {
            "starts": list(self.starts)
        }

    def with_layout(self, layout: dict[str, Any]) -> "Plan":
        return replace(self, **{"by_shot": False, "banded": False, **layout, "starts": tuple(layout["starts"])})

    def near_offsets(self, window: Geometry, owned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each trace of the near gap that a window answers for: its shot's nearest trace, and its own offset."""
        nearest = self.geometry.nearest
        template = owned[np.isin(window.trace[owned], self.geometry.nearest_traces)]
        return np.repeat(template, nearest), np.outer(np.sign(window.offset[template]), np.arange(nearest)).ravel()

    def near_places(self, window: Geometry, owned: np.ndarray) -> np.ndarray:
        """The places of those traces among all of the near gap, by shot and then offset."""
        template, offset = self.near_offsets(window, owned)
        return np.searchsorted(self.geometry.shots, window.shot[template]) * self.geometry.nearest + np.abs(offset)

    def _places(self, window: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """Twice the station at which each trace counts, and twice those midway between the windows' centres."""
        low, high = self.geometry.offset_range
        places = 2 * window.shot - (low + high if self.by_shot else window.offset)
        return places, np.add(self.starts[1:], self.starts[:-1]) + self.width - 1

    def members(self, index: int) -> tuple[Geometry, np.ndarray]:
        """The traces of a window, and which of them it answers for."""
        geometry, start = self.geometry, self.starts[index]
        ends = geometry.shot, geometry.receiver
        window = geometry.select((np.minimum(*ends) >= start) & (np.maximum(*ends) < start + self.width))
        places, seams = self._places(window)
        return window, np.flatnonzero(np.searchsorted(seams, places) == index)

    def core(self, index: int) -> tuple[Geometry, np.ndarray]:
        """As `members`, but no more of a band than is needed to find the wavelet and its filter."""
        window, owned = self.members(index)
        if not self.banded:
            return window, owned
        shots = np.unique(window.shot[owned])
        shots, (low, high) = shots[max(len(shots) - PILOT_SHOTS, 0) // 2 :][:PILOT_SHOTS], self.geometry.offset_range
        ends, margin = (window.shot, window.receiver), max(self.margin, (PILOT_STATIONS - high + low) // 2)
        window = window.select(
            (np.minimum(*ends) >= shots[0] - high - margin) & (np.maximum(*ends) <= shots[-1] - low + margin)
        )
        return window, np.flatnonzero(np.isin(window.shot, shots))

    def handover(self, index: int, window: Geometry) -> Handover:
        if not self.by_shot or index + 1 >= len(self.starts):
            return Handover(np.zeros(0, int), np.zeros(0))
        places, seams = self._places(window)
        share = BAND_HANDOVER if self.banded else HANDOVER
        length = 2 * min(share * self.margin, self.starts[index + 1] - self.starts[index] - 1)
        beyond = (places - seams[index]) / length
        entries = np.flatnonzero((beyond > 0) & (beyond < 1))
        return Handover(entries, np.cos(np.pi / 2 * beyond[entries]) ** 2)


class GatherPlan(Plan):
    """Each gather is a window of its own, and `starts` are their numbers."""

    @property
    def margins_are_narrow(self) -> bool:
        return False

    def members(self, index: int) -> tuple[Geometry, np.ndarray]:
        gather = self.geometry.select(self.geometry.shot == self.starts[index])
        return gather, np.arange(len(gather.trace))


def windows(geometry: Geometry, needs: Needs, widest: float = math.inf) -> Plan:
    """The best plan no wider than `widest` stations, or else the narrowest that works at all."""
    by_shot, banded = needs.by_shot, needs.banded
    stations = max(last - first for first, last in geometry.sail_lines)
    reach = int(np.ptp(geometry.offset_range)) if by_shot else geometry.reach
    if geometry.flat:
        return GatherPlan(geometry, stations, tuple(geometry.shots.tolist()))
    margin = max(SMALLEST_MARGIN, round(MARGIN / geometry.dx))
    affordable = BAND_BYTES / (4 * needs.samples * geometry.reach * (reach + 2 * margin)) - 1
    preferred = (1 + (float(np.clip(affordable, *BAND_STRIDE)) if banded else RAW_STRIDE if by_shot else STRIDE)) * (
        reach + 2 * margin
    )
    width = int(max(min(preferred, widest), reach + 2 * SMALLEST_MARGIN + SMALLEST_STRIDE))
    if stations <= max(width, min(1.1 * preferred, widest)):
        return Plan(geometry, stations, tuple(first for first, _ in geometry.sail_lines), margin, by_shot, banded)
    margin = min(margin, max(SMALLEST_MARGIN, int(0.38 * (width - reach))))
    overlap = reach + 2 * margin
    count = math.ceil((stations - overlap) / (width - overlap))
    width = math.ceil((stations + (count - 1) * overlap) / count)
    starts = np.concatenate(
        [
            np.linspace(
                first, max(first, last - width), max(1, math.ceil((last - first - overlap) / (width - overlap)))
            )
            for first, last in geometry.sail_lines
        ]
    )
    return Plan(geometry, width, tuple(starts.round().astype(int).tolist()), margin, by_shot, banded)


def plan_within_memory(
    geometry: Geometry, needs: Needs, settings: Settings, backend: Backend, sharers: int = 1, held: int = 0
) -> Plan:
    """Refuses, before any work, a job whose smallest window does not fit.

    `sharers` are the ranks on its card, and `held` the bytes that it has there already.
    """
    allowed = (settings.max_memory or math.inf) - held
    limits = {"memory": ("host" if backend.card else "device", USABLE * host.free_bytes() + BASE_BYTES / 2)}
    if backend.card:
        limits["GPU memory"] = "device", USABLE * backend.free_bytes() / sharers

    def too_wide(width: int) -> bool:
        return any(getattr(needs.bytes_for(width), kind) > min(free, allowed) for kind, free in limits.values())

    longest = max(last - first for first, last in geometry.sail_lines)
    plan = windows(geometry, needs, bisect.bisect(range(1, longest + 1), False, key=too_wide))
    for name, (kind, free) in limits.items():
        needed = getattr(needs.bytes_for(plan.width), kind)
        if needed > min(free, allowed):
            limit = (
                f"--max-memory allows {format_bytes(allowed)}" if allowed < free else f"{format_bytes(free)} is free"
            )
            raise EpsiError(
                f"This job needs {format_bytes(needed)} of {name} ({needed} bytes) for its smallest piece, "
                f"{plan.width} stations of {needs.samples} samples, and {limit}. "
                "Allow more, or cut the far offsets or the record length."
            )
    return plan
