"""Find bad traces. What can be put right is mended in the working copy, and the rest is kept out of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.conditioning.comparison import (
    CHANNELS,
    FEWEST,
    RUN,
    SHOTS,
    Chain,
    Gauge,
    Links,
    Sequence,
    followed,
    lone_levels,
)
from gpu_epsi.conditioning.direct_wave import CLEAR_OF_THE_GUN
from gpu_epsi.conditioning.glitches import biases, hums, without_spikes
from gpu_epsi.conditioning.loudness import NEGLIGIBLE, Loudness, looks_gain_controlled, totals
from gpu_epsi.wavefield.edits import SPIKES, UNUSABLE, Edits, Fault

MENDED_SAMPLES = 1 << 18  # at once
WRONG_GAIN = Fault.REVERSED | Fault.WEAK | Fault.STRONG
SPIKY = 4.5  # a trace's roughness over its steepness; a lone spike gives 5.5
LOPSIDED = (0.02, 0.003)  # its mean over its peak; and that of its channel in several shots
SWELL, SWOLLEN = 1000, 0.005  # energy below the low cut: over that of most traces, and as a share of its own
GLITCH_ROUNDS = 3  # large spikes in many traces hide smaller ones
ENDING = 0.3  # of the energy, in the last window
ONSET = 0.2  # of the large peaks: less than this in the last samples may be an arrival, and no spike
FAINT = np.log(0.1)  # of the neighbours' level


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

    sequence: Sequence
    links: Links
    matters: np.ndarray  # for each trace of the block


def _medians(values: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """Of each group's finite values; NaN if they are too few."""
    values, group = values[np.isfinite(values)], group[np.isfinite(values)]
    order = np.argsort(values)  # then by group, which as a small integer sorts in one pass
    order = order[np.argsort(group[order].astype(np.min_scalar_type(groups)), kind="stable")]
    counts, ordered = np.bincount(group, minlength=groups), np.r_[values[order], np.nan]
    return np.where(counts >= FEWEST, ordered[np.cumsum(counts) - counts + counts // 2], np.nan)


class Editor:
    """The stages of one block's editing, in order. The device measures every trace, and the host judges."""

    def __init__(self, block: Block, gauge: Gauge, samples: int) -> None:
        self._block, self._gauge, self._step = block, gauge, max(MENDED_SAMPLES // samples, 1)
        count = len(block.peak)
        self._faults, self._gain, self._bias = np.zeros(count, np.int16), block.gain.copy(), np.zeros(count)
        self._spikes, self._peak = [np.zeros(0, SPIKES)], block.peak.copy()
        # The two sides of a near gap are not neighbours.
        side = (block.offset > 0) & (np.abs(block.station).min() > 1)
        self._along = Sequence.of(2 * np.unique(block.shot, return_inverse=True)[1] + side, block.offset)
        across = Sequence.of(block.station, block.shot)
        self._across = across.among(across.fold[np.argsort(across.order)] >= (FEWEST if block.on_line else np.inf))
        self._usual_peak = self._large_peak = float(np.quantile(block.peak * block.gain, 0.1))
        self._compared = self._along.fold[np.argsort(self._along.order)] >= FEWEST
        self._features, entries = gauge.blank(count), np.arange(count)
        gauge.backend.for_each(
            gauge.backend.batches(count, 4 * samples),
            lambda part: self._measure(entries[part], block.on_device(entries[part])),
        )

    def _in_chunks(self, entries: np.ndarray, work: Callable[[np.ndarray], None]) -> None:
        chunks = [entries[start : start + self._step] for start in range(0, len(entries), self._step)]
        self._gauge.backend.for_each(chunks, work)

    def _measure(self, entries: np.ndarray, traces: Array) -> None:
        peak = self._peak[entries]
        for stored, found in zip(self._features, self._gauge.measure(traces, np.where(peak > 0, peak, 1))):
            stored[self._gauge.backend.index(entries) if stored is self._features.spectrum else entries] = found

    def _size(self) -> np.ndarray:
        """The factor from each trace's features to the working copy's, in units of a typical peak."""
        size = self._peak * np.abs(self._gain)
        return np.asarray((size / (np.median(size) or 1.0)).clip(0, 1e12))

    def _energy(self) -> np.ndarray:
        return np.asarray(self._features.energy * self._size()[:, None] ** 2, np.float32)

    def _loudness(self) -> Loudness:
        usable = self._faults & UNUSABLE == 0
        return Loudness(
            self._energy(), self._gauge, self._along.among(usable), self._across.among(usable), self._block.offset
        )

    def _excess(self) -> np.ndarray:
        swell, loudness = self._features.swell * self._size() ** 2, self._loudness()
        swollen = swell > max(SWELL * np.quantile(swell, 0.75), loudness.negligible)
        swollen &= self._features.swell > SWOLLEN * totals(self._features.energy)
        swollen &= np.abs(self._block.offset) > CLEAR_OF_THE_GUN
        return self._persistent(loudness.excessive(self._compared, self._block.shot) | swollen, self._compared)

    def _persistent(self, bad: np.ndarray, judged: np.ndarray) -> np.ndarray:
        """A channel that is bad in most shots is so in those that could not be judged."""
        station = self._block.station - self._block.station.min()
        found, tried = (np.bincount(station, which)[station] for which in (bad & judged, judged))
        return np.asarray(bad | (~judged & (found > 0.7 * tried) & (found >= FEWEST // 2)))

    def _mend_unjudged(self) -> None:
        """Shots with few traces cannot show a channel's fault, so it gets the gain that it needed in the others."""
        self._faults[self._persistent(self._faults & Fault.DEAD != 0, self._compared)] |= Fault.DEAD
        wrong = self._faults & WRONG_GAIN != 0
        for entry in np.flatnonzero(self._persistent(wrong, self._compared) & ~self._compared):
            others = np.flatnonzero(wrong & self._compared & (self._block.station == self._block.station[entry]))
            if len(others):
                factors = (self._gain / self._block.gain)[others]
                self._gain[entry] = self._block.gain[entry] * np.median(factors)
                self._faults[entry] |= self._faults[others[np.argsort(factors)[len(others) // 2]]] & WRONG_GAIN

    def _mend(self, entries: np.ndarray) -> None:
        unit = 2.0 ** (np.frexp(self._block.peak[entries, None])[1] - 1)  # exact, and keeps sums from overflowing
        traces = self._block.read(entries).astype(float)
        bias = biases(traces / unit) * unit[:, 0]
        # A fault that is small beside the line's arrivals does no harm, and may be rounding.
        least = NEGLIGIBLE * np.minimum(self._usual_peak / self._gain[entries], 100 * np.quantile(np.abs(traces), 0.95))
        bias *= np.abs(bias) > least
        traces -= bias[:, None] * (traces != 0)
        mended = without_spikes(traces / unit) * unit
        change = np.abs(mended - traces)
        change[:, -4:] *= change[:, -4:] * self._gain[entries, None] > self._large_peak
        rows, samples = np.nonzero(change > 10 * least[:, None])
        spikes = np.zeros(len(rows), SPIKES)
        spikes["trace"], spikes["sample"], spikes["value"] = entries[rows], samples, mended[rows, samples]
        traces[rows, samples] = spikes["value"]
        self._spikes.append(spikes)
        self._faults[entries[rows]] |= Fault.SPIKY
        self._faults[entries[bias != 0]] |= Fault.BIASED
        peak = np.abs(traces).max(axis=1)
        self._faults[entries[peak <= 1e-6 * np.abs(bias)]] = Fault.DEAD
        self._bias[entries], self._peak[entries] = bias, peak
        # An earlier round may have mended what this one leaves.
        if (changed := self._faults[entries] != 0).any():
            self._measure(entries[changed], self._gauge.backend.upload(traces[changed], np.float64))

    def _suspects(self) -> np.ndarray:
        features, size = self._features, self._size()
        rough, means = features.roughness * size, np.c_[features.mean, self._across.typical(features.mean, SHOTS)]
        sharp = (rough > 2 * self._along.typical(rough, CHANNELS)) | (features.roughness > SPIKY * features.steepness)
        return np.asarray((sharp | (np.abs(means) > LOPSIDED).any(axis=1)) & (size > 10 * NEGLIGIBLE))

    def mend_glitches(self) -> np.ndarray:
        """Only suspects are read again. Returns the traces that are still loud."""
        loud = self._excess()
        for _ in range(GLITCH_ROUNDS):
            before = self._peak.copy()
            self._large_peak = ONSET * float(np.quantile(self._peak * self._gain, 0.95))
            self._in_chunks(np.flatnonzero(loud | self._suspects()), self._mend)
            if np.array_equal(before, self._peak):
                break
            loud = self._excess()
        return loud

    def _links(self, sequence: Sequence, moveout: bool) -> Links:
        return sequence.links(self._features.spectrum, self._size() * np.sign(self._gain), self._gauge, moveout)

    def _apply(self, entries: np.ndarray, chain: Chain, unusable: Fault) -> None:
        """`chain` has a value for each entry."""
        weak, strong = (chain.level < 0) & ~(chain.likeness < 0.7), (chain.level > 0) & (chain.likeness > 0.9)
        weak &= np.isfinite(chain.likeness)
        lost = ~weak & (chain.level < np.where(np.isfinite(chain.likeness), -np.log(2), FAINT))
        self._gain[entries] *= np.where(chain.reversed, -1, 1) * np.exp(-chain.level * (weak | strong))
        for fault, which in (
            (Fault.REVERSED, chain.reversed),
            (Fault.WEAK, weak),
            (Fault.STRONG, strong),
            (unusable, lost),
        ):
            self._faults[entries[which]] |= fault

    def _matters(self) -> np.ndarray:
        """Traces whose neighbours hold enough to be compared with them."""
        energy = self._energy()
        if self._gauge.windows < 3:  # nearly every event of so short a record runs off its end
            return np.zeros(len(energy), bool)
        own = totals(energy)
        total, last = self._along.typical(np.c_[own, energy[:, -1]], RUN).T
        # Where the strongest event runs off the record's end, neighbours hold different parts of it.
        ends_quietly = last <= max(ENDING, 2 / energy.shape[1]) * total
        return np.asarray((total > 10 * NEGLIGIBLE * np.median(own)) & ends_quietly)

    def _neighbours(self, among: np.ndarray) -> Neighbours | None:
        sequence = self._along.among(among & self._compared & (self._faults & UNUSABLE == 0))
        return Neighbours(sequence, self._links(sequence, True), self._matters()) if len(sequence.order) else None

    def compare_channels(self, neighbours: Neighbours | None) -> np.ndarray:
        """Returns the traces that are like neither neighbour."""
        alien = np.zeros(len(self._peak), bool)
        if not neighbours:
            return alien
        sequence, links, matters = neighbours
        energy, entries = self._energy(), sequence.order
        chain, linked = followed(sequence, links), np.isfinite(links.likeness)
        odd = np.flatnonzero(chain.level)
        # A wrong gain shows all along a trace. The direct wave near the gun, or a focus of the earth, does not.
        around = sequence.running_at(energy[entries], RUN, odd)
        ratios = np.ma.masked_array(
            (energy[entries[odd]] + 1e-30) / (around + 1e-30), around < 0.01 * around.max(axis=1, keepdims=True)
        )
        throughout = np.log(np.ma.median(ratios, axis=1).filled(1)) / 2 / chain.level[odd]
        chain.level[odd[throughout < 0.6]] = 0
        chain.level[(chain.level > 0) & (np.abs(sequence.place) < CLEAR_OF_THE_GUN)] = 0
        own = matters[entries]
        self._apply(entries[own], Chain(*(part[own] for part in chain)), Fault.DEAD)
        alien[entries[own & linked & np.roll(linked, 1) & (chain.likeness < 0.35)]] = True
        size = self._size()
        peak = np.log((size + 1e-300) / (self._along.typical(size, RUN) + 1e-300))[entries]
        self._faults[entries[own & (peak < np.where(chain.likeness < 0.7, -np.log(3), FAINT))]] |= Fault.DEAD
        return alien

    def level_channels(self, neighbours: Neighbours | None) -> None:
        """Many shots together show a smaller error than one can."""
        if not self._block.on_line or not neighbours:
            return
        sequence, links, matters = neighbours
        station = self._block.station - self._block.station.min()
        own = station[sequence.order]
        growth = np.where((np.diff(own, append=-1) == 1) & matters[sequence.order], links.growth, np.nan)
        level = lone_levels(_medians(growth, own, station.max() + 1)[:-1])[station]
        level[(level > 0) & (np.abs(self._block.offset) < CLEAR_OF_THE_GUN)] = 0
        self._gain *= np.exp(-level)
        self._faults[level < 0] |= Fault.WEAK
        self._faults[level > 0] |= Fault.STRONG

    def compare_shots(self, among: np.ndarray) -> None:
        if not len((sequence := self._across.among(among)).order):
            return
        links, (places, shot) = self._links(sequence, False), np.unique(self._block.shot, return_inverse=True)
        own = shot[sequence.order]
        adjacent = np.diff(own, append=-1) == 1
        by_shot = Links(*(_medians(part[adjacent], own[adjacent], len(places)) for part in links))
        chain = followed(Sequence.of(np.zeros(len(places)), places), by_shot)
        self._apply(np.arange(len(shot)), Chain(*(part[shot] for part in chain)), Fault.MISFIRED)
        # Noise makes a shot louder. One that is unlike its neighbours without that fired wrongly.
        self._faults[((chain.likeness < 0.35) & (chain.level <= 0))[shot]] |= Fault.MISFIRED

    def _humming(self, among: np.ndarray) -> np.ndarray:
        humming = np.zeros(len(among), bool)

        def listen(entries: np.ndarray) -> None:
            humming[entries] = hums(self._block.read(entries) / self._block.peak[entries, None])

        self._in_chunks(np.flatnonzero(among), listen)
        return humming

    def distrust(self, noisy: np.ndarray) -> None:
        noisy = noisy & (self._faults & UNUSABLE == 0)
        self._faults[noisy] |= np.where(self._humming(noisy), Fault.HUMMING, Fault.NOISY).astype(np.int16)[noisy]
        lost = self._faults & UNUSABLE != 0
        self._faults[lost] &= UNUSABLE

    def run(self) -> tuple[Edits, np.ndarray]:
        """With the peak of each trace in the working copy."""
        loud = self.mend_glitches()
        noisy = loud & (self._humming(loud) | ~self._loudness().in_proportion()) if loud.any() else loud
        neighbours = self._neighbours(~noisy)
        alien = self.compare_channels(neighbours)
        self.compare_shots(~noisy & ~alien)
        if alien.any() or (self._faults & Fault.DEAD).any() or (self._gain != self._block.gain).any():
            # Good traces between bad ones could not be judged.
            self.compare_channels(self._neighbours(~noisy & ~alien))
            alien &= self.compare_channels(self._neighbours(~noisy))
            self._mend_unjudged()
            loud = self._excess()
        if (noisy | loud | alien).any() or self._faults.any():  # or else nothing has changed
            neighbours = self._neighbours(~loud & ~alien)
        self.level_channels(neighbours)
        self.distrust(loud | alien)
        edits = Edits(self._faults, self._gain, self._bias, self._block.gain, np.unique(np.concatenate(self._spikes)))
        return edits, self._peak * np.abs(self._gain) * edits.trusted(np.arange(len(self._peak)))

    def looks_gain_controlled(self) -> bool:
        distance = np.abs(self._block.offset)
        return looks_gain_controlled(self._features.energy[distance <= np.quantile(distance, 0.25)], self._gauge)
