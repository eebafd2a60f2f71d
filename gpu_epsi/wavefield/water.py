"""The water layer."""

from dataclasses import dataclass, replace

import numpy as np

VELOCITY = 1490.0  # m/s


@dataclass(frozen=True)
class Water:
    floor: np.ndarray  # [shot]: the two-way vertical time from the surface to the sea floor, s
    velocity: float = VELOCITY
    point_source: bool = True  # or a line source, as in 2D modelling
    dip: float = 0.0  # s/m by which a bounce under a receiver comes later, for each metre of offset

    def shots(self, chosen: np.ndarray) -> "Water":
        return replace(self, floor=self.floor[chosen])

    def arrival(self, offsets: np.ndarray, order: float = 1, velocity: float | None = None) -> np.ndarray:
        """`[shot, channel]`: the time of the sea floor's reflection, or of its multiple of a higher `order`."""
        return np.hypot(order * self.floor[:, None], offsets / (velocity or self.velocity))
