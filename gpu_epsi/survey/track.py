"""The boat's track, as a frame. A point is x + iy on the map, and a place is along + i across (to port), in metres."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.survey.fixes import continued

SMOOTHED_SHOTS, SMOOTHED_GROUPS = 4, 5  # the least width over which the guns' zigzag and the fixes' errors go
MOST_NODES = 2000
PROJECTIONS = 4


def _local_lines(x: np.ndarray, y: np.ndarray, nodes: np.ndarray, width: float) -> np.ndarray:
    """At each node, the value of a straight line through the points near it."""
    apart = (x - nodes[:, None]) / width
    weight = np.exp(-0.5 * (apart**2 - (apart**2).min(axis=1, keepdims=True)).clip(0, 60))
    weight /= weight.sum(axis=1, keepdims=True)
    centre = (weight * apart).sum(axis=1)
    apart -= centre[:, None]
    return np.asarray(weight @ y - centre * ((weight * apart) @ y) / ((weight * apart**2).sum(axis=1) + 1e-3))


class Track(NamedTuple):
    """It goes on straight past its ends."""

    nodes: np.ndarray  # points
    along: np.ndarray  # at each
    heading: complex  # of the whole

    @classmethod
    def through(cls, sources: np.ndarray, heading: complex, group: float) -> "Track":
        """It may stray from `heading`, but never turn back. `group` is the group interval, m."""
        centre = sources.mean()
        turned = np.sort((np.unique(sources) - centre) / heading)
        length = float(np.ptp(turned.real))
        step = float(np.median(np.diff(turned.real))) if len(turned) > 1 else 0.0
        width = max(SMOOTHED_GROUPS * group, SMOOTHED_SHOTS * step)
        if len(turned) < 2 * SMOOTHED_SHOTS or not 0 < width <= length:
            return cls(centre + heading * np.array([-1, 1]), np.array([-1.0, 1.0]), heading)
        x = np.linspace(turned[0].real, turned[-1].real, min(2 + int(4 * length / width), MOST_NODES))
        y = np.concatenate(
            [_local_lines(turned.real, turned.imag, part, width) for part in np.array_split(x, 1 + len(x) // 100)]
        )
        nodes = centre + heading * (x + 1j * y)
        return cls(nodes, np.r_[0, np.cumsum(np.abs(np.diff(nodes)))], heading)

    def _direction(self, along: np.ndarray) -> np.ndarray:
        step = self.along[1] - self.along[0]
        chord = continued(along + step, self.along, self.nodes) - continued(along - step, self.along, self.nodes)
        return np.asarray(chord / np.abs(chord))

    @property
    def widest_turn(self) -> float:
        """From the heading, radians."""
        return float(np.abs(np.angle(np.diff(self.nodes) / self.heading)).max())

    def points(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(
            continued(places.real, self.along, self.nodes) + 1j * places.imag * self._direction(places.real)
        )

    def places(self, points: np.ndarray) -> np.ndarray:
        along = continued((points / self.heading).real, (self.nodes / self.heading).real, self.along)
        for _ in range(PROJECTIONS):
            rest = (points - continued(along, self.along, self.nodes)) / self._direction(along)
            along = along + rest.real
        return np.asarray(along + 1j * rest.imag)
