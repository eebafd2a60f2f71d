"""Traces against their neighbours: those of the same shot, and those at the same offset in other shots."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import binary_opening

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.backends.loops.statistics import running_medians
from gpu_epsi.wavefield.measures import evenly
from gpu_epsi.wavefield.passband import Passband
from gpu_epsi.wavefield.scene import CLEAR_OF_THE_GUN, WATER_VELOCITY

SHORTEST_WINDOW, MOST_WINDOWS = 5.0, 20  # dominant periods
GAIN = (1.6, 65.0)  # dominant periods between which the gain grows with time
FADE = 2.0  # dominant periods at the record's end, whose abrupt cut would spread over all frequencies
WINDOW_GROUPS = 7  # that the slowest wave crosses in a window, so that most neighbours have it in the same one
SIZES = 4  # of steps between traces that are told apart, in each octave
CHANNELS, SHOTS, RUN = 5, 3, 10  # neighbours to each side: in a shot, across shots, and for a run of bad traces
FEWEST = 7  # traces or shots, among which a median means something
ALIKE = 0.6  # the correlation between neighbours, below which it says nothing
UNLIKE = 0.35  # and below which they have nothing in common
LOWEST, MOST_FREQUENCIES = 1.35, 48  # times the low cut; below it, swell differs from trace to trace
UNEVEN, SIGMAS = np.log(1.5), 6.0  # a level is wrong beyond this factor, and this many times the levels' scatter
SLIGHT = np.log(1.12)  # the same, for a lone channel that differs in all shots
# Bounds on that scatter, over the 30% quantile of all jumps. Nearby ones may be small by chance, or be of bad traces.
SCATTER = np.array([1.75, 5.0])  # the first gives a normal scatter's median


class Features(NamedTuple):
    """What is compared, for each trace. All but the mean are of its changes from sample to sample, with a gain."""

    energy: np.ndarray  # [trace, window]
    spectrum: Array  # on the device: [trace, frequency], where neighbours are not aliased
    roughness: np.ndarray  # the 4-norm of the fourth difference, which its largest few values decide
    steepness: np.ndarray  # and of the first
    mean: np.ndarray
    swell: np.ndarray  # the energy below the low cut


class Gauge:
    """Measures traces of one length."""

    def __init__(self, backend: Backend, samples: int, dt: float, dx: float, passband: Passband) -> None:
        self.backend, self.samples, self.dt = backend, samples, dt
        self.period = period = passband.period
        self.clearance, self.lowest = CLEAR_OF_THE_GUN * WATER_VELOCITY * period, LOWEST * passband.low  # m, and Hz
        length = max(SHORTEST_WINDOW * period, WINDOW_GROUPS * dx / WATER_VELOCITY) / dt
        self.windows = int(np.clip((samples - 1) / length, 1, MOST_WINDOWS))
        self._length = -(-(samples - 1) // self.windows)
        self.times = dt * self._length * np.arange(self.windows)  # at which they begin
        self._padded = scipy.fft.next_fast_len(self._length * self.windows, real=True)
        self._gain = (np.minimum(dt / period * np.arange(samples - 1) + GAIN[0], GAIN[1]) / GAIN[1]).astype(np.float32)
        self._gain *= np.minimum(np.arange(samples - 1, 0, -1) * dt / (FADE * period), 1)
        squares = np.pad(self._gain**2, (0, self.windows * self._length - samples + 1)).reshape(self.windows, -1)
        self.profile = squares.sum(axis=1) + 1e-9  # the energies of a trace that keeps its level
        frequencies = np.fft.rfftfreq(self._padded, dt)
        band = np.flatnonzero((frequencies >= self.lowest) & (frequencies < WATER_VELOCITY / (2 * dx)))
        self._band = band[evenly(len(band), MOST_FREQUENCIES)]
        self._swell = int(np.searchsorted(frequencies, passband.low))
        self.frequencies = frequencies[self._band]
        self._tilt = (self.frequencies * period) ** -0.5  # half undoes the difference, and still holds swell down

    def measure(self, traces: Array, scale: np.ndarray) -> Features:
        """Of `traces / scale`, with a scale for each."""
        backend, count = self.backend, len(traces)
        steps, energy, sums = (backend.zeros((count, size)) for size in (self._padded, self.windows, 3))
        if traces.dtype != np.float32 or scale.min() < 1e-30:
            traces, scale = (traces / backend.upload(scale[:, None], np.float64)).astype(np.float32), np.ones(count)
        backend.changes(
            traces, backend.upload(1 / scale), backend.constant(self._gain), self._length, (steps, energy, sums)
        )
        spectra = backend.rfft(steps, self._padded)
        spectrum = spectra.take(backend.index(self._band), axis=1) * backend.constant(self._tilt)
        swell = 2 / self._padded * (abs(spectra[:, 1 : self._swell]) ** 2).sum(axis=1)
        found = backend.download(backend.xp.concatenate([sums, swell[:, None], energy], axis=1))
        return Features(found[:, 4:], spectrum, found[:, 2] ** 0.25, found[:, 1] ** 0.25, found[:, 0], found[:, 3])

    def blank(self, count: int) -> Features:
        spectrum = self.backend.zeros((count, len(self._band)), self.backend.complex)
        return Features(np.zeros((count, self.windows), np.float32), spectrum, *np.zeros((4, count), np.float32))

    def compare(self, spectrum: Array, pairs: np.ndarray, steps: np.ndarray, moveout: bool) -> np.ndarray:
        """`Backend.pair_sums` for traces whose kinds lie `steps` metres apart, in their unaliased band."""
        backend, cycles = self.backend, np.outer(steps, self.frequencies) / WATER_VELOCITY
        if not pairs.size or not cycles.size:
            return np.zeros(pairs.shape)
        weights = backend.constant(np.cos(np.pi * cycles) ** 2 * (np.abs(cycles) < 0.5))
        turns = backend.constant(np.exp(1j * np.pi * cycles * moveout))
        return backend.download(backend.pair_sums(spectrum, backend.constant(pairs, np.int32), weights, turns)).astype(
            float
        )


@dataclass(frozen=True)
class Links:
    """From each trace of a sequence to the next. NaN at the end of a group, and where the two cannot be compared."""

    sequence: "Sequence"
    likeness: np.ndarray  # a correlation
    growth: np.ndarray  # the logarithm of their ratio in amplitude
    usual: np.ndarray  # the size of the correlation, between other traces nearby that are as far apart

    @property
    def measures(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.likeness, self.growth, self.usual

    @cached_property
    def relative(self) -> np.ndarray:
        """The likeness over what is usual; NaN where that is too little to go by."""
        return np.where(self.usual > ALIKE, self.likeness / np.maximum(self.usual, ALIKE), np.nan)

    @cached_property
    def chains(self) -> np.ndarray:
        """A number for each trace. A doubtful link ends a chain, so that no error passes it."""
        return np.asarray(np.r_[0, np.cumsum(~(np.abs(self.relative) > 0.7))[:-1]])

    @cached_property
    def jumps(self) -> np.ndarray:
        """The growth without its trend."""
        return np.asarray(self.growth - self.sequence.running(self.growth, CHANNELS))


@dataclass(frozen=True)
class Sequence:
    """Traces in an order in which neighbours are alike, within each group."""

    order: np.ndarray
    group: np.ndarray  # in that order
    place: np.ndarray  # m

    @classmethod
    def of(cls, group: np.ndarray, place: np.ndarray) -> "Sequence":
        order = np.lexsort((place, group))
        return cls(order, group[order], place[order])

    def among(self, kept: np.ndarray) -> "Sequence":
        own = kept[self.order]
        return Sequence(self.order[own], self.group[own], self.place[own])

    @cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and last position of each one's group."""
        edges = np.flatnonzero(np.diff(self.group, prepend=np.nan, append=np.nan))
        return np.repeat(edges[:-1], np.diff(edges)), np.repeat(edges[1:] - 1, np.diff(edges))

    @property
    def fold(self) -> np.ndarray:
        """The size of each position's group."""
        return np.asarray(self.ends[1] - self.ends[0] + 1)

    def beside(self, count: int) -> np.ndarray:
        """`[trace, 2]` for `count` traces: the one before and the one after in its group, or -1."""
        out, joined = np.full((count, 2), -1), np.flatnonzero(np.diff(self.group) == 0)
        out[self.order[joined + 1], 0], out[self.order[joined], 1] = self.order[joined], self.order[joined + 1]
        return out

    def running(self, values: np.ndarray, half: int) -> np.ndarray:
        """The median around each position, of values in the sequence's order. NaN is left out."""
        return running_medians(values, *self.ends, half) if len(values) else values

    def running_at(self, values: np.ndarray, half: int, positions: np.ndarray) -> np.ndarray:
        """The same at a few positions, from their neighbours alone."""
        near = np.unique((positions[:, None] + np.arange(-half, half + 1)).clip(0, len(self.order) - 1))
        part = Sequence(self.order[near], self.group[near], self.place[near])
        return part.running(values[near], half)[np.searchsorted(near, positions)]

    def typical(self, values: np.ndarray, half: int) -> np.ndarray:
        """The same for `values[trace, ...]` in their own order. Traces outside the sequence keep theirs."""
        out = values.copy()
        out[self.order] = self.running(values[self.order], half)
        return out

    def links(self, spectrum: Array, scale: np.ndarray, gauge: Gauge, moveout: bool) -> Links:
        """`scale` is a factor on each spectrum. With `moveout`, arrivals come later away from the shot.

        Below the frequency at which a wave through water aliases, any two true neighbours correlate positively.
        """
        steps = np.where(np.diff(self.group) == 0, np.diff(np.abs(self.place) if moveout else self.place), np.nan)
        likeness, growth, usual = np.full((3, len(self.order)), np.nan)
        size = np.round(SIZES * np.log2(np.maximum(np.abs(steps) / gauge.clearance, 1e-3)))
        pairs = np.flatnonzero(np.abs(steps) < WATER_VELOCITY / (2 * gauge.lowest))
        rounded, kind = np.unique((np.sign(steps) * gauge.clearance * 2 ** (size / SIZES))[pairs], return_inverse=True)
        first, second = self.order[pairs], self.order[pairs + 1]
        sums = gauge.compare(spectrum, np.stack([first, second, kind]), rounded, moveout)
        factors = np.where(
            (sums[1:] > 0).all(axis=0) & (scale[first] != 0) & (scale[second] != 0), scale[second], np.nan
        ) / (scale[first] + 1e-300)
        sums[1:] += 1e-300
        likeness[pairs] = np.sign(factors) * sums[0] / np.sqrt(sums[1]) / np.sqrt(sums[2])
        growth[pairs] = np.log(np.abs(factors)) + (np.log(sums[2]) - np.log(sums[1])) / 2
        apart = np.round(size / SIZES - np.nanmedian(size) / SIZES) if np.isfinite(size).any() else size
        for octave in np.unique(apart[np.isfinite(likeness[:-1])]):
            own = np.flatnonzero(apart == octave)
            alike = Sequence(own, self.group[own], self.place[own])
            # A lone link across several missing traces has too narrow a band to be believed.
            usual[own] = np.where(
                (alike.fold > RUN // 2) | (octave <= 1), alike.running(np.abs(likeness[own]), RUN), np.nan
            )
        return Links(self, likeness, growth, usual)


class Chain(NamedTuple):
    """What the links of a sequence say of each of its members, in its order."""

    reversed: np.ndarray
    level: np.ndarray  # the logarithm of its amplitude over its neighbours'; zero if that is within their scatter
    likeness: np.ndarray  # to the better of its two neighbours, over what is usual; NaN if nothing is


def followed(links: Links) -> Chain:
    """In each chain, the majority has the right sign."""
    sequence, relative, chain, jumps = links.sequence, links.relative, links.chains, links.jumps
    turns = np.r_[0, np.cumsum(relative < -0.7)[:-1]] % 2
    share = (np.bincount(chain, turns) / np.bincount(chain))[chain]
    level = np.r_[0, np.cumsum(np.nan_to_num(jumps))[:-1]]
    level -= sequence.running(level, RUN)
    if len(odd := np.flatnonzero(np.abs(level) > UNEVEN)):
        least, most = np.nanquantile(np.abs(np.r_[jumps, 1]), 0.3) * SCATTER
        scatter = np.fmin(sequence.running_at(np.abs(jumps), RUN, odd), most).clip(least)
        # Several in a row may follow one chance step, so a slight section is left to be judged by its edges.
        in_a_row = binary_opening(np.abs(level) > UNEVEN, np.ones(3))[odd]
        level[odd] *= np.abs(level[odd]) > np.maximum(SIGMAS * scatter, 2 * UNEVEN * in_a_row)
    likeness = np.fmax(np.abs(relative), np.r_[np.nan, np.abs(relative[:-1])])
    return Chain(np.where(turns, share < 0.5, share > 0.5), np.where(np.abs(level) > UNEVEN, level, 0), likeness)


def in_most(bad: np.ndarray, group: np.ndarray, share: float) -> np.ndarray:
    """For each trace, whether over that share of its group is bad. Groups are numbered from zero."""
    fold = np.bincount(group)
    return np.asarray(((np.bincount(group, bad) > share * fold) & (fold >= FEWEST))[group])


def lone_levels(growth: np.ndarray) -> np.ndarray:
    """From the typical growth from each channel to the next: the level of those that stand out, and zero elsewhere."""
    bend = np.r_[np.nan, growth[:-1] - growth[1:], np.nan] / 2
    if np.isfinite(bend).sum() < FEWEST:
        return np.zeros(len(bend))
    before, after, limit = np.roll(bend, 1), np.roll(bend, -1), max(SLIGHT, 2 * SIGMAS * np.nanmedian(np.abs(bend)))
    # A wrong channel bends its neighbours half as far the other way. The earth's curve bends them all alike.
    lone = (np.abs(bend) > limit) & ~(before / (bend + 1e-300) > -0.25) & ~(after / (bend + 1e-300) > -0.25)
    lone &= ~(np.abs(before) > np.abs(bend)) & ~(np.abs(after) > np.abs(bend))
    known = np.r_[True, np.isfinite(bend[1:-1]), True]
    level = np.where(lone & np.roll(known, 1) & np.roll(known, -1), bend, 0)
    for end, inward in ((0, 1), (-1, -1)):  # where the bend beside it has no echo, an end channel caused it
        if abs(bend[end + inward]) > limit / 2 and abs(bend[end + 2 * inward]) < 0.2 * abs(bend[end + inward]):
            level[end] = min(-2 * bend[end + inward], 0)
    return np.where(np.abs(level) > limit, level, 0)
