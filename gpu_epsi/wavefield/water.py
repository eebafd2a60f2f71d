"""The water layer."""

from dataclasses import dataclass, replace

import numpy as np

from gpu_epsi.wavefield.gathers import Gathers

VELOCITY = 1490.0  # m/s
FLOOR_WINDOW = 2.0  # dominant periods


def spreading_gain(samples: int) -> np.ndarray:
    """A point source spreads in three dimensions, and a line source in two."""
    return np.sqrt(np.arange(1, samples + 1, dtype=np.float32))


@dataclass(frozen=True)
class Water:
    floor: np.ndarray  # [shot]: the two-way vertical time from the surface to the sea floor, s
    velocity: float = VELOCITY
    point_source: bool = True  # or a line source, as in 2D modelling
    dip: float = 0.0  # s/m by which a bounce under a receiver comes later, for each metre of offset
    profile: tuple[np.ndarray, np.ndarray] | None = None  # along a line: positions, m, and the floor's time there

    def floor_at(self, positions: np.ndarray) -> np.ndarray:
        return np.interp(positions, *self.profile) if self.profile else np.full(np.shape(positions), self.floor[0])

    def line_source_gain(self, samples: int) -> np.ndarray:
        return spreading_gain(samples) if self.point_source else np.ones(samples, np.float32)

    def reflection_end(self, floor: np.ndarray, offsets: np.ndarray | float, period: float) -> np.ndarray:
        """The time at which the floor's own reflection is over."""
        return np.asarray(np.hypot(floor, offsets / self.velocity) + np.minimum(FLOOR_WINDOW * period, floor / 2))

    def shots(self, chosen: np.ndarray) -> "Water":
        return replace(self, floor=self.floor[chosen])

    def under_midpoints(self, gathers: Gathers) -> np.ndarray:
        """`[shot, channel]`: the floor's time. On a slope it is far from that under the shot."""
        shots, half = gathers.positions[:, None], gathers.offsets / 2
        change = self.floor_at(shots - half) - self.floor_at(shots) + self.dip * half
        return np.asarray(np.maximum(self.floor[:, None] + change, self.floor[:, None] / 4))

    def arrival(self, gathers: Gathers, order: float = 1, velocity: float | None = None) -> np.ndarray:
        """`[shot, channel]`: the time of the sea floor's reflection, or of its multiple of a higher `order`."""
        return np.hypot(order * self.under_midpoints(gathers), gathers.offsets / (velocity or self.velocity))
