"""The Radon filter alone, on midpoint gathers."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.semblance import Moveout
from gpu_epsi.operators.sparse_radon import SparseRadon
from gpu_epsi.subtraction.guard import Guard
from gpu_epsi.subtraction.planting import flat_events
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.passband import Passband

CUTS = (1.5, 2.25, 3.4)  # dominant periods of moveout, within which all is primary; the guard chooses
PICKING_ERROR = 1 / 3  # of the least cut: the moveout that planted primaries keep
OVERCORRECTED = 0.2  # of the greatest moveout
LONGEST, RECORD_SHARE = 40.0, 0.3  # that is at most so many dominant periods, and this share of the record
LEAST_FLAT = 0.03  # of the energy; curved events leak less than that


class Choices(NamedTuple):
    """Moveouts at the far offset, s. By default they come from the data."""

    cut: float | None = None
    greatest: float | None = None


class Filtered(NamedTuple):
    multiples: Array  # like the gathers
    has_flat: np.ndarray  # [gather]: whether anything is flat in it
    strength: float  # below one, if the whole multiples would have taken primaries with them


class MoveoutFilter:
    """For gathers `[gather, offset, time]` on these offsets; those that a gather lacks are zero."""

    def __init__(
        self, backend: Backend, offsets: np.ndarray, samples: int, dt: float, band: Passband, choices: Choices
    ) -> None:
        greatest = choices.greatest or min(LONGEST * band.period, RECORD_SHARE * samples * dt)
        self._backend, self._offsets, self._dt, self._band = backend, offsets, dt, band
        self.cuts = CUTS if choices.cut is None else (choices.cut / band.period,)
        self.radon = SparseRadon(
            backend, offsets, (-OVERCORRECTED * greatest, greatest), samples, dt, band.period, band.top
        )

    def _guard(self, flat: Array) -> Guard:
        gather = Gathers.on_line(self._backend, flat, self._dt, self._offsets, np.zeros(1))
        events = flat_events(gather, self._band, PICKING_ERROR * self.cuts[0] * self._band.period)
        return Guard(gather, events, None, (flat != 0).astype(self._backend.real), self._band.period)

    def _curved(self, flat: Array, panels: Array, level: Array, cut: float) -> Array:
        return self.radon.gathers(panels * self.radon.curved(flat, cut)) * level * (flat != 0)

    def multiples(self, gathers: Array, moveout: Moveout | None = None) -> Filtered:
        """Without a `moveout`, the primaries are flat already."""
        radon, backend = self.radon, self._backend
        flat = moveout.flattened(gathers) if moveout else gathers
        fullest = int(backend.download((flat != 0).sum(axis=(1, 2))).argmax())
        guard = self._guard(flat[fullest : fullest + 1])
        flat = backend.xp.concatenate([flat, guard.cases[1].traces])  # one more gather costs a batch little
        level = radon.level(flat)
        panels, pair = radon.panels(flat / level), backend.index(np.array([fullest, len(gathers)]))
        trials = {cut: self._curved(flat[pair], panels[..., pair], level[pair], cut) for cut in self.cuts}
        choice = guard.choose({cut: (found[:1], found[1:]) for cut, found in trials.items()})
        found = choice.strength * self._curved(flat, panels, level, choice.option)[:-1]
        has_flat = radon.flat_share(flat, panels)[:-1] > LEAST_FLAT
        return Filtered((moveout.restored(found) if moveout else found) * (gathers != 0), has_flat, choice.strength)
