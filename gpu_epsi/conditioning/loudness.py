"""Traces that hold much more energy than their neighbours, at some time or at all times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_epsi.conditioning.comparison import CHANNELS, RUN, SHOTS, Gauge, Sequence, in_most
from gpu_epsi.wavefield.scene import WATER_VELOCITY

LOUD = 6.0  # times the neighbours' energy in a window
GRADUAL = 0.4  # of that, over the next trace: a focus of the earth grows from one to the next, and noise jumps
ALONE = 5.0  # a further factor, where only other shots can be compared
FOCUS = 0.6  # of a shot's channels: the earth can focus its waves on some, but not on more
MATTERS = 0.05  # the excess, over their energy in all windows
NEGLIGIBLE = 1e-3  # of a typical trace's energy
NEAR_THE_GUN = (
    16.0  # dominant periods after the direct wave, in which it and its bubble may fall as the square of the offset
)
FLAT = 9.0  # in energy; without a gain, records fall by a factor of 100 or more unless noise fills them


def totals(energy: np.ndarray) -> np.ndarray:
    """Over the windows. NumPy's own sum is several times slower along so short an axis."""
    return np.asarray(np.einsum("tw->t", energy))


def widened(energy: np.ndarray) -> np.ndarray:
    """An event may lie in the next window of a neighbour."""
    out = energy.copy()
    np.maximum(out[:, 1:], energy[:, :-1], out=out[:, 1:])
    np.maximum(out[:, :-1], energy[:, 1:], out=out[:, :-1])
    return out


@dataclass(frozen=True)
class Loudness:
    energy: np.ndarray  # [trace, window]
    gauge: Gauge
    along: Sequence  # each shot
    across: Sequence  # each offset
    offset: np.ndarray  # m

    @cached_property
    def negligible(self) -> float:
        return float(NEGLIGIBLE * np.median(totals(self.energy)))

    def over(self, energy: np.ndarray, typical: np.ndarray, allowance: np.ndarray | float = 1.0) -> np.ndarray:
        excess = totals((energy - LOUD * allowance * widened(typical)).clip(0))
        return np.asarray(excess > np.maximum(MATTERS * totals(typical), self.negligible))

    def _exceeds(self, typical: np.ndarray, allowance: np.ndarray | float = 1.0) -> np.ndarray:
        return self.over(self.energy, typical, allowance)

    def _jumps(self, loud: np.ndarray) -> np.ndarray:
        """Over the quiet traces beside each. At a spread's end, a median of one side lags behind a steady rise."""
        order, joined = self.along.order, (np.diff(self.along.group) == 0)[:, None]
        quiet, beside = self.energy[order] * ~loud[order, None], np.zeros_like(self.energy)
        beside[order[1:]] = quiet[:-1] * joined
        beside[order[:-1]] = np.maximum(beside[order[:-1]], quiet[1:] * joined)
        return self._exceeds(beside, GRADUAL)

    def _near_the_gun(self) -> np.ndarray:
        distance = np.abs(self.offset)
        nearness = (self.along.typical(distance, CHANNELS) / np.maximum(distance, self.gauge.clearance / 100)).clip(
            1, None
        ) ** 4
        early = self.gauge.times < distance[:, None] / WATER_VELOCITY + NEAR_THE_GUN * self.gauge.period
        return np.where(early | (distance[:, None] < self.gauge.clearance), nearness[:, None], 1)

    def _never_quiet(self) -> np.ndarray:
        """As most other traces are at some time. This also finds more in a row than a median can."""
        by_window = self.energy.T.copy()
        level, least, total = by_window / self.gauge.profile[:, None], by_window.min(axis=0), by_window.sum(axis=0)
        steady = (level.min(axis=0) > 0.3 * level.mean(axis=0)) & (self.gauge.windows > 3)
        return np.asarray(steady & (least > 100 * np.quantile(least, 0.3)) & (total > 3 * np.quantile(total, 0.3)))

    @cached_property
    def _at_offset(self) -> np.ndarray:
        return self.across.typical(self.energy, SHOTS)

    @cached_property
    def unusual(self) -> np.ndarray:
        """Beside the same offset in other shots."""
        return self._exceeds(self._at_offset)

    def crossed(self) -> np.ndarray:
        """Those, and the traces that are as unusual without the gain, which hides a wave that comes early."""
        energy, typical = self.energy / self.gauge.profile, self._at_offset / self.gauge.profile
        return np.asarray(
            self.unusual | (totals((energy - LOUD * widened(typical)).clip(0)) > MATTERS * totals(typical))
        )

    def excessive(self, compared: np.ndarray, shot: np.ndarray) -> np.ndarray:
        """`compared` are the traces with enough neighbours in their own `shot`, a number from zero."""
        in_shot, at_offset = self.along.typical(self.energy, CHANNELS), self._at_offset
        loud, unusual = self._exceeds(in_shot), self.unusual
        if (loud & ~unusual).any():
            loud &= unusual | (self._exceeds(in_shot, self._near_the_gun()) & compared)
        if loud.any():
            loud &= self._jumps(loud)
        if unusual.any():
            loud |= unusual & in_most(unusual, shot, FOCUS)
            loud |= ~compared & self._exceeds(at_offset, ALONE)
        return np.asarray(loud | self._never_quiet())

    def in_proportion(self) -> np.ndarray:
        """Whether each trace is its neighbours times about one factor at all times, as it is without added noise."""
        own, typical = widened(self.energy), widened(self.along.typical(self.energy, RUN))
        ratios = np.log((own + 1e-30) / (typical + 1e-30))
        strong = typical > 0.3 * typical.max(axis=1, keepdims=True)
        at_peak = (ratios * strong).sum(axis=1) / np.maximum(strong.sum(axis=1), 1)
        return np.asarray(np.quantile(ratios, 0.75, axis=1) < at_peak + np.log(4))


def looks_gain_controlled(energy: np.ndarray, gauge: Gauge) -> bool:
    """Whether most traces are nearly as strong at their end as at their strongest."""
    level, middles = energy / gauge.profile, gauge.times + gauge.times[-1] / max(2 * gauge.windows - 2, 1)
    late, strongest = level[:, 2 * gauge.windows // 3 :].mean(axis=1), level.max(axis=1)
    # A record that ends soon after its first arrival has had no time to fall.
    onset = middles[(level > strongest[:, None] / FLAT).argmax(axis=1)]
    spreading = middles[2 * gauge.windows // 3 :].mean() / np.maximum(onset, gauge.dt)
    return gauge.windows >= 6 and bool(np.mean(strongest < np.minimum(FLAT, spreading) * late) > 0.5)
