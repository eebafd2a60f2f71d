"""Bad traces side by side, too many for a running median. They show by their edges, where the earth has none."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_epsi.conditioning.comparison import ALIKE, SIGMAS, UNEVEN, UNLIKE, Links
from gpu_epsi.conditioning.examined import Examined
from gpu_epsi.conditioning.loudness import GRADUAL, LOUD, Loudness, totals, widened

BESIDE = 3  # traces that speak for one side of an edge; fewer in a row are found one by one
LONGEST = 0.6  # of the spread
VARIES = 30.0  # the factor by which a burst's energy may differ from trace to trace
SILENT = 10.0  # a live trace's energy over a dead one's


def stepped_levels(links: Links, clear: np.ndarray, least: float, clearance: float) -> np.ndarray:
    """The logarithm of each member's gain, where it changes in steps of over `least` between traces that are alike.

    Only a link that is `clear` can show a fault. Most members of a group have the right gain.
    """
    if not (clear & (np.abs(links.growth) > least / 2)).any():
        return np.zeros(len(clear))
    sequence, jumps, likeness = links.sequence, np.nan_to_num(links.jumps), np.abs(links.relative)
    plain = clear & (np.abs(jumps) > least) & (likeness > 0.9) & (np.abs(sequence.place) > clearance)
    if not plain.any():
        return np.zeros(len(clear))
    # Channels that all differ make such steps by chance.
    least = max(least, SIGMAS * float(np.median(np.abs(jumps[np.isfinite(links.growth)]))))
    steps = np.diff(sequence.running(np.r_[0, np.cumsum(jumps)[:-1]], BESIDE - 1), append=0)
    steps *= (np.abs(steps) > least / 2) & (np.abs(jumps) > least / 2)  # the step back may fall just short
    level, chain, (first, last) = np.r_[0, np.cumsum(steps)[:-1]], links.chains, sequence.ends
    level -= level[np.lexsort((level, first))][(first + last) // 2]
    # A doubtful step may help to tell which part of a chain is right, but moves none of it.
    level -= level[np.lexsort((np.abs(level), chain))][np.searchsorted(chain, chain)]
    stepped = np.bincount(chain, plain & (np.minimum(np.abs(steps), np.abs(jumps)) > least)) > 0
    right = ~stepped[chain] | (np.abs(level) <= 0.75 * least)
    # The way back could lie where nothing is known. Then the chain must bear the rest of the group out.
    unknown = np.bincount(first, np.isnan(links.growth))[first] > 1
    right |= unknown & (np.bincount(chain, right) <= np.bincount(chain) / 2)[chain]
    # Where the way back misses zero, the trend was misjudged across the section.
    along = np.arange(len(level)) + 1e6 * chain
    return np.where(right, 0, level - np.interp(along, along[right], level[right]))


class Edges(NamedTuple):
    """Positions in a sequence, whose traces are much louder than the next one in some window."""

    loud: np.ndarray
    inward: np.ndarray  # the step, 1 or -1, that leads away from the quiet side


def edges(loudness: Loudness) -> Edges:
    sequence = loudness.along
    energy, joined = loudness.energy[sequence.order], np.diff(sequence.group) == 0
    joined &= np.minimum(np.abs(sequence.place[1:]), np.abs(sequence.place[:-1])) > loudness.gauge.clearance
    limit = LOUD * widened(energy)
    rises, falls = (
        np.unique(np.flatnonzero(over) // energy.shape[1])
        for over in (energy[1:] > limit[:-1], energy[:-1] > limit[1:])
    )
    rises, falls = rises[joined[rises]], falls[joined[falls]]
    loud, inward = np.r_[rises + 1, falls], np.repeat([1, -1], [len(rises), len(falls)])
    matters = loudness.over(energy[loud], energy[loud - inward])
    return Edges(loud[matters], inward[matters])


class Runs:
    """What lies to each side of some edges. The side whose traces are like each other is the good one."""

    def __init__(self, traces: Examined, loudness: Loudness, found: Edges) -> None:
        links = traces.links(loudness.along, True)
        self._loudness, self._sequence, self._links = loudness, loudness.along, links
        self._energy = loudness.energy[self._sequence.order]
        between = found.loud - (found.inward > 0)
        gain = (np.abs(links.relative[between]) > 0.9) & (np.abs(links.growth[between]) > UNEVEN)
        self._loud, self._inward = found.loud[~gain], found.inward[~gain]
        self._first, self._last = (end[self._loud] for end in self._sequence.ends)

    def _side(self, start: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions of one side's nearest traces, and how alike they are; NaN if there is only one."""
        near = (start[:, None] + step[:, None] * np.arange(BESIDE)).clip(self._first[:, None], self._last[:, None])
        likeness = np.abs(self._links.likeness[np.minimum(near[:, 1:], near[:, :-1])])
        return near, np.fmin.reduce(np.where(np.diff(near) != 0, likeness, np.nan), axis=1)

    def _stops(self, start: np.ndarray, step: np.ndarray, belongs: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The first position past each run."""
        stop, going = start + step, np.ones(len(start), bool)
        while (going := going & self._inside(stop) & belongs(stop.clip(self._first, self._last))).any():
            stop = stop + step * going
        return np.asarray(stop)

    def _inside(self, position: np.ndarray) -> np.ndarray:
        return np.asarray((position >= self._first) & (position <= self._last))

    def _traces(self, start: np.ndarray, stop: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        chosen = chosen & (np.abs(stop - start) <= LONGEST * (self._last - self._first + 1))
        low, high = np.minimum(start, stop + 1)[chosen], np.maximum(start + 1, stop)[chosen]
        size = len(self._energy) + 1
        covered = np.cumsum(np.bincount(low, minlength=size) - np.bincount(high, minlength=size))[:-1] > 0
        out = np.zeros(len(self._loudness.energy), bool)
        out[self._sequence.order[covered]] = True
        return out

    def noisy(self) -> np.ndarray:
        """For each trace of the block. A run ends as abruptly as it began, or with the spread."""
        energy, loud, inward = self._energy, self._loud, self._inward
        near, likeness = self._side(loud - inward, -inward)
        quiet = energy[near].max(axis=1)
        window = (energy[loud] - LOUD * widened(quiet)).argmax(axis=1)
        level, beside = energy[loud, window], widened(quiet)[np.arange(len(loud)), window]
        least = np.maximum(np.sqrt(level) * np.sqrt(beside), level / VARIES)
        stop = self._stops(loud, inward, lambda position: energy[position, window] > least)
        beyond = widened(energy[stop.clip(self._first, self._last)])[np.arange(len(loud)), window]
        abrupt = ~self._inside(stop) | (energy[stop - inward, window] > GRADUAL * LOUD * beyond)
        return self._traces(loud, stop, abrupt & (likeness > ALIKE) & self._loudness.over(energy[loud], quiet))

    def dead(self) -> np.ndarray:
        """The same for traces that hold only a faint noise."""
        total, loud, outward = totals(self._energy), self._loud, -self._inward
        (live, likeness), start = self._side(loud, -outward), loud + outward
        most = total[live].min(axis=1) / SILENT
        stop = self._stops(start, outward, lambda position: total[position] < np.minimum(most, SILENT * total[start]))
        summed = np.r_[0, np.cumsum(np.nan_to_num(self._links.likeness, nan=1))]
        low, high = np.minimum(start, stop - outward), np.maximum(start, stop - outward)
        unlike = (summed[high] - summed[low] < UNLIKE * (high - low)) & (high - low >= BESIDE)
        unlike &= self._side(start, outward)[1] < UNLIKE
        return self._traces(start, stop, unlike & (likeness > ALIKE) & (total[start] < most))
