"""A block of shots under examination: what the device measured of each trace, and what the host has made of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.conditioning.comparison import FEWEST, RUN, Gauge, Links, Sequence, in_most
from gpu_epsi.conditioning.loudness import NEGLIGIBLE, Loudness, totals
from gpu_epsi.wavefield.edits import UNUSABLE

MENDED_SAMPLES = 1 << 18  # at once
ENDING = 0.3  # of the energy, in the last window
MOSTLY = 0.7  # of a channel's shots, or of a shot's channels


class Block(NamedTuple):
    """Some whole shots. Arrays have an entry for each trace."""

    read: Callable[[np.ndarray], np.ndarray]  # from entries to their samples, on the host
    on_device: Callable[[np.ndarray], Array]
    peak: np.ndarray
    gain: np.ndarray  # that the headers state
    shot: np.ndarray  # m along the line; or any number, if the shots are too far apart to be compared
    offset: np.ndarray  # m
    station: np.ndarray  # of the offset
    on_line: bool


class Neighbours(NamedTuple):
    """The channels of each shot that are compared."""

    links: Links
    ends_quietly: np.ndarray  # for each trace of the block
    matters: np.ndarray  # the same, where its neighbours also hold enough to be compared with it

    @property
    def clear(self) -> np.ndarray:
        """The links that can show a step in gain. One side of it may hold very little."""
        order = self.links.sequence.order
        quiet, matters = self.ends_quietly[order], self.matters[order]
        return np.asarray(quiet & (matters | np.roll(matters, -1)))


def medians(values: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """Of each group's finite values; NaN if they are too few."""
    values, group = values[np.isfinite(values)], group[np.isfinite(values)]
    order = np.argsort(values)  # then by group, which as a small integer sorts in one pass
    order = order[np.argsort(group[order].astype(np.min_scalar_type(groups)), kind="stable")]
    counts, ordered = np.bincount(group, minlength=groups), np.r_[values[order], np.nan]
    return np.where(counts >= FEWEST, ordered[np.cumsum(counts) - counts + counts // 2], np.nan)


class Examined:
    """Arrays have an entry for each trace. The stages of the editing fill in `faults`, `gain` and `peak`."""

    def __init__(self, block: Block, gauge: Gauge) -> None:
        self.block, self.gauge, count = block, gauge, len(block.peak)
        self.faults, self.gain, self.peak = np.zeros(count, np.int16), block.gain.copy(), block.peak.copy()
        self.places, self.shot = np.unique(block.shot, return_inverse=True)
        self.station = block.station - block.station.min()
        # The two sides of a near gap are not neighbours.
        side = (block.offset > 0) & (np.abs(block.station).min() > 1)
        self.along, across = Sequence.of(2 * self.shot + side, block.offset), Sequence.of(block.station, block.shot)
        self.across = across.among(across.fold[np.argsort(across.order)] >= (FEWEST if block.on_line else np.inf))
        self.compared = self.along.fold[np.argsort(self.along.order)] >= FEWEST
        self.features, entries = gauge.blank(count), np.arange(count)
        gauge.backend.for_each(
            gauge.backend.batches(count, 4 * gauge.samples),
            lambda part: self.measure(entries[part], block.on_device(entries[part])),
        )

    @property
    def usable(self) -> np.ndarray:
        return np.asarray(self.faults & UNUSABLE == 0)

    def in_chunks(self, entries: np.ndarray, work: Callable[[np.ndarray], None]) -> None:
        step = max(MENDED_SAMPLES // self.gauge.samples, 1)
        self.gauge.backend.for_each([entries[start : start + step] for start in range(0, len(entries), step)], work)

    def measure(self, entries: np.ndarray, traces: Array) -> None:
        peak = self.peak[entries]
        for stored, found in zip(self.features, self.gauge.measure(traces, np.where(peak > 0, peak, 1))):
            stored[self.gauge.backend.index(entries) if stored is self.features.spectrum else entries] = found

    def size(self) -> np.ndarray:
        """The factor from each trace's features to the working copy's, in units of a typical peak."""
        size = self.peak * np.abs(self.gain)
        return np.asarray((size / (np.median(size) or 1.0)).clip(0, 1e12))

    def energy(self) -> np.ndarray:
        return np.asarray(self.features.energy * self.size()[:, None] ** 2, np.float32)

    def loudness(self) -> Loudness:
        usable = self.usable
        return Loudness(
            self.energy(), self.gauge, self.along.among(usable), self.across.among(usable), self.block.offset
        )

    def links(self, sequence: Sequence, moveout: bool) -> Links:
        return sequence.links(self.features.spectrum, self.size() * np.sign(self.gain), self.gauge, moveout)

    def _comparable(self) -> tuple[np.ndarray, np.ndarray]:
        energy = self.energy()
        if self.gauge.windows < 3:  # nearly every event of so short a record runs off its end
            return np.zeros(len(energy), bool), np.zeros(len(energy), bool)
        own = totals(energy)
        total, last = self.along.typical(np.c_[own, energy[:, -1]], RUN).T
        # Where the strongest event runs off the record's end, neighbours hold different parts of it.
        ends_quietly = last <= max(ENDING, 2 / energy.shape[1]) * total
        return ends_quietly, (total > 10 * NEGLIGIBLE * np.median(own)) & ends_quietly

    def neighbours(self, among: np.ndarray) -> Neighbours | None:
        sequence = self.along.among(among & self.compared & self.usable)
        return Neighbours(self.links(sequence, True), *self._comparable()) if len(sequence.order) else None

    def persistent(self, bad: np.ndarray, judged: np.ndarray) -> np.ndarray:
        """A channel that is bad in most shots is so in those that could not be judged."""
        found, tried = (np.bincount(self.station, which)[self.station] for which in (bad & judged, judged))
        return np.asarray(bad | (~judged & (found > MOSTLY * tried) & (found >= FEWEST // 2)))

    def mostly(self, bad: np.ndarray, group: np.ndarray) -> np.ndarray:
        """The traces of a line's channels, or of its shots, that are mostly bad."""
        return np.asarray(in_most(bad, group, MOSTLY) & self.block.on_line)
