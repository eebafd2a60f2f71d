"""Cut a line into windows. The geometry alone fixes them, so that a result does not depend on the machine.

The data are banded, so a window of stations holds all that the shots in its middle need. Windows overlap by a streamer
and two margins, and the shots pass gradually from one to the next.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_epsi.survey.geometry import Geometry

STRIDE, SQUARE_STRIDE = 1.0, 0.5  # of the overlap; where work grows with a window's square, a short one costs least
LONGER = 1.1  # a line may exceed one window by this factor and stay whole
SWATH_SAMPLES, NARROWEST_SWATH = 1.5e9, 2  # of gathers along one streamer's length; and streamers


class Handover(NamedTuple):
    entries: np.ndarray  # of a window's geometry: traces that the next window answers for
    share: np.ndarray  # of their multiples that comes from this one


@dataclass(frozen=True)
class Plan:
    """Windows are counted along the line, swath by swath. A swath is a group of neighbouring streamers."""

    geometry: Geometry
    width: int  # stations of a window
    starts: tuple[int, ...]  # its first station; or for gathers that are solved alone, their numbers
    margin: int = 0
    swaths: int = 1
    handed_over: float = 0.3  # of the margin, over which shots pass to the next window

    def __len__(self) -> int:
        return len(self.starts) * self.swaths

    @property
    def layout(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        sizes = {name: getattr(self, name) for name in ("width", "margin", "swaths", "handed_over")}
        return sizes | {"starts": list(self.starts)}

    def near_offsets(self, window: Geometry, owned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest trace of each of a window's own shots, and `[shot, offset]` of its near gap, in stations."""
        template = owned[np.isin(window.trace[owned], self.geometry.nearest_traces)]
        return template, np.outer(np.sign(window.offset[template]), np.arange(self.geometry.nearest))

    def near_places(self, window: Geometry, owned: np.ndarray) -> np.ndarray:
        """The places of those traces among all of the near gap, by shot and then offset."""
        template, offsets = self.near_offsets(window, owned)
        shots = np.searchsorted(self.geometry.shots, window.shot[template])
        return (shots[:, None] * self.geometry.nearest + np.abs(offsets)).ravel()

    def _places(self, window: Geometry) -> np.ndarray:
        """Twice the station at which each trace counts."""
        return 2 * window.shot - sum(self.geometry.offset_range)

    @property
    def _seams(self) -> np.ndarray:
        """Twice the stations midway between the windows' centres."""
        return np.add(self.starts[1:], self.starts[:-1]) + self.width - 1

    def members(self, index: int) -> tuple[Geometry, np.ndarray]:
        """The traces of a window, and which of them it answers for."""
        geometry, (swath, step) = self.geometry, divmod(index, len(self.starts))
        if geometry.flat:
            gather = geometry.select(geometry.shot == self.starts[step])
            return gather, np.arange(len(gather.trace))
        ends, start = (geometry.shot, geometry.receiver), self.starts[step]
        inside = (np.minimum(*ends) >= start) & (np.maximum(*ends) < start + self.width)
        if self.swaths > 1:
            streamers = geometry.layout["streamer"].astype(int)
            inside &= streamers * self.swaths // (streamers.max() + 1) == swath
        window = geometry.select(inside)
        return window, np.flatnonzero(np.searchsorted(self._seams, self._places(window)) == step)

    def handover(self, index: int, window: Geometry) -> Handover:
        step = index % len(self.starts)
        if self.geometry.flat or step + 1 == len(self.starts) or not self.margin:
            return Handover(np.zeros(0, int), np.zeros(0))
        length = 2 * min(self.handed_over * self.margin, self.starts[step + 1] - self.starts[step] - 1)
        beyond = (self._places(window) - self._seams[step]) / length
        entries = np.flatnonzero((beyond > 0) & (beyond < 1))
        return Handover(entries, np.cos(np.pi / 2 * beyond[entries]) ** 2)


def _swaths(geometry: Geometry, samples: int) -> int:
    streamers = int(geometry.layout["streamer"].max()) + 1 if geometry.abreast else 1
    size = samples * np.bincount(geometry.shot).max() * geometry.reach / geometry.shot_step
    return int(np.clip(np.ceil(size / SWATH_SAMPLES), 1, max(1, streamers // NARROWEST_SWATH)))


def windows(geometry: Geometry, samples: int, margin: float, squares: bool) -> Plan:
    """Multiples bounce up to `margin` metres outside their shot and receiver. With `squares`, all gathers iterate."""
    stations = max(last - first for first, last in geometry.sail_lines)
    if geometry.flat:
        return Plan(geometry, stations, tuple(geometry.shots.tolist()))
    beyond, swaths = math.ceil(margin / geometry.dx), _swaths(geometry, samples)
    overlap = int(np.ptp(geometry.offset_range)) + 2 * beyond
    width = int((1 + (SQUARE_STRIDE if squares else STRIDE)) * overlap)
    if stations <= LONGER * width:
        return Plan(geometry, stations, tuple(first for first, _ in geometry.sail_lines), beyond, swaths)
    count = math.ceil((stations - overlap) / (width - overlap))
    width, starts = math.ceil((stations + (count - 1) * overlap) / count), list[int]()
    for first, last in geometry.sail_lines:
        count = max(1, math.ceil((last - first - overlap) / (width - overlap)))
        starts += np.linspace(first, max(first, last - width), count).round().astype(int).tolist()
    return Plan(geometry, width, tuple(starts), beyond, swaths)
