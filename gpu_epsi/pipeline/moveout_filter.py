"""The Radon filter alone, on midpoint gathers."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.semblance import Moveout
from gpu_epsi.operators.sparse_radon import SparseRadon
from gpu_epsi.wavefield.passband import Passband

CUT = 1.5  # dominant periods of moveout, within which all is primary
OVERCORRECTED, LONGEST, RECORD_SHARE = (
    0.2,
    40.0,
    0.3,
)  # of the greatest moveout; which is at most so many dominant periods, and this share
LEAST_FLAT = 0.03  # of the energy; curved events leak less than that


class Choices(NamedTuple):
    """Moveouts at the far offset, s. By default they come from the data."""

    cut: float | None = None
    greatest: float | None = None


class MoveoutFilter:
    """For gathers `[gather, offset, time]` on these offsets; those that a gather lacks are zero."""

    def __init__(
        self, backend: Backend, offsets: np.ndarray, samples: int, dt: float, band: Passband, choices: Choices
    ) -> None:
        greatest = choices.greatest or min(LONGEST * band.period, RECORD_SHARE * samples * dt)
        self.cut = CUT if choices.cut is None else choices.cut / band.period
        self.radon = SparseRadon(
            backend, offsets, (-OVERCORRECTED * greatest, greatest), samples, dt, band.period, band.top
        )

    def multiples(self, gathers: Array, moveout: Moveout | None = None) -> tuple[Array, np.ndarray]:
        """And for each gather, whether anything is flat in it. Without a `moveout`, the primaries are flat already."""
        radon = self.radon
        flat = moveout.flattened(gathers) if moveout else gathers
        level = radon.level(flat)
        panels = radon.panels(flat / level)
        curved = panels * radon.curved(flat, self.cut)
        found = radon.gathers(curved) * level * (flat != 0)
        share = radon.flat_share(flat, panels)
        return (moveout.restored(found) if moveout else found) * (gathers != 0), share > LEAST_FLAT
