"""Biases, spikes, hum and interference are taken out of the traces that are suspected of them."""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from gpu_epsi.backends.selection import host_backend
from gpu_epsi.conditioning.comparison import CHANNELS, FEWEST, SHOTS, UNLIKE
from gpu_epsi.conditioning.examined import Examined
from gpu_epsi.conditioning.glitches import biases, without_spikes
from gpu_epsi.conditioning.hum import shared, tones, widespread
from gpu_epsi.conditioning.interference import interference
from gpu_epsi.conditioning.loudness import NEGLIGIBLE
from gpu_epsi.wavefield.edits import SPIKES, TONES, Edits, Fault, without_tones
from gpu_epsi.wavefield.measures import evenly
from gpu_epsi.wavefield.scene import WATER_VELOCITY

SPIKY = 4.5  # a trace's roughness over its steepness; a lone spike gives 5.5
LOPSIDED = (0.02, 0.003)  # its mean over its peak; and that of its channel in several shots
ONSET = 0.2  # of the large peaks: less than this in the last samples may be an arrival, and no spike
LISTENED = 12  # traces that are tried for a hum that all may share
SIMILAR = 0.15  # of a spike's size: a neighbour that is as rough nearby holds the same arrival
BESIDE = 4  # shots to each side, most of which have their interference at other times
EXPLAINED = 0.5  # at most this share of what sets a shot apart may be left, if interference is the cause
SEVERAL = 3  # humming traces, after which the rest of their channel or shot is tried


class Mender:
    def __init__(self, traces: Examined) -> None:
        self._traces, self._bias = traces, np.zeros(len(traces.peak))
        self._spikes, self._tones = [np.zeros(0, SPIKES)], [np.zeros(0, TONES)]
        self._period = traces.gauge.period / traces.gauge.dt
        self._noise: dict[int, np.ndarray] = {}
        self._usual_peak = self._large_peak = float(np.quantile(traces.peak * traces.gain, 0.1))

    def edits(self, gain: np.ndarray) -> Edits:
        spikes, hum = np.unique(np.concatenate(self._spikes)), np.concatenate(self._tones)
        return Edits(self._traces.faults, gain, self._bias, self._traces.block.gain, spikes, np.sort(hum), self._noise)

    def _measure_again(self, entries: np.ndarray, samples: np.ndarray) -> None:
        traces = self._traces
        traces.peak[entries] = np.abs(samples).max(axis=1)
        if len(entries):
            traces.measure(entries, traces.gauge.backend.upload(samples, np.float64))

    def _is_arrival(self, entries: np.ndarray, samples: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """A wavelet that reaches the Nyquist frequency can look like a spike. But it is on the next traces too."""
        traces, block = self._traces, self._traces.block
        if not len(entries):
            return np.zeros(0, bool)
        verdicts = []
        for sequence in (traces.along, traces.across):
            beside = sequence.beside(len(block.peak))[entries]
            known = np.unique(beside[beside >= 0])
            if not len(known):
                continue
            neighbours = block.read(known).astype(float) * block.gain[known, None]
            rough = np.abs(neighbours - uniform_filter1d(neighbours, 3))
            steps = np.abs(np.diff(sequence.place))[np.diff(sequence.group) == 0]
            reach = 1 + round(float(np.median(steps)) / WATER_VELOCITY / traces.gauge.dt)
            nearby = maximum_filter1d(rough, 2 * reach + 1)[
                np.searchsorted(known, beside).clip(0, len(known) - 1), samples[:, None]
            ]
            alike = (nearby > SIMILAR * (sizes * block.gain[entries])[:, None]) | (beside < 0)
            verdicts.append(np.where((beside >= 0).any(axis=1), alike.all(axis=1), np.nan))
        known_verdicts = np.isfinite(verdicts).any(axis=0) if verdicts else np.zeros(len(entries), bool)
        return np.asarray(known_verdicts & (np.nan_to_num(verdicts, nan=1) > 0).all(axis=0))

    def _mend(self, entries: np.ndarray) -> None:
        block, faults, gain = self._traces.block, self._traces.faults, self._traces.gain[entries]
        unit = 2.0 ** (np.frexp(block.peak[entries, None])[1] - 1)  # exact, and keeps sums from overflowing
        traces = block.read(entries).astype(float)
        bias = biases(traces / unit) * unit[:, 0]
        # A fault that is small beside the line's arrivals does no harm, and may be rounding.
        least = NEGLIGIBLE * np.minimum(self._usual_peak / gain, 100 * np.quantile(np.abs(traces), 0.95))
        bias *= np.abs(bias) > least
        traces -= bias[:, None] * (traces != 0)
        mended = without_spikes(traces / unit) * unit
        change = np.abs(mended - traces)
        change[:, -4:] *= change[:, -4:] * gain[:, None] > self._large_peak
        rows, samples = np.nonzero(change > 10 * least[:, None])
        lone = ~self._is_arrival(entries[rows], samples, change[rows, samples])
        rows, samples = rows[lone], samples[lone]
        spikes = np.zeros(len(rows), SPIKES)
        spikes["trace"], spikes["sample"], spikes["value"] = entries[rows], samples, mended[rows, samples]
        traces[rows, samples] = spikes["value"]
        self._spikes.append(spikes)
        faults[entries[rows]] |= Fault.SPIKY
        faults[entries[bias != 0]] |= Fault.BIASED
        faults[entries[np.abs(traces).max(axis=1) <= 1e-6 * np.abs(bias)]] = Fault.DEAD
        self._bias[entries] = bias
        changed = faults[entries] != 0  # an earlier round may have mended what this one leaves
        self._measure_again(entries[changed], traces[changed])

    def _suspects(self) -> np.ndarray:
        traces = self._traces
        features, size = traces.features, traces.size()
        rough, means = features.roughness * size, np.c_[features.mean, traces.across.typical(features.mean, SHOTS)]
        sharp = (rough > 2 * traces.along.typical(rough, CHANNELS)) | (features.roughness > SPIKY * features.steepness)
        return np.asarray((sharp | (np.abs(means) > LOPSIDED).any(axis=1)) & (size > 10 * NEGLIGIBLE))

    def mend_glitches(self, loud: np.ndarray) -> bool:
        """Whether any trace changed. Only suspects are read again."""
        traces = self._traces
        peak, faults = traces.peak.copy(), traces.faults.copy()
        self._large_peak = ONSET * float(np.quantile(traces.peak * traces.gain, 0.95))
        traces.in_chunks(np.flatnonzero(loud | self._suspects()), self._mend)
        return not (np.array_equal(peak, traces.peak) and np.array_equal(faults, traces.faults))

    def _mended(self, entries: np.ndarray, edits: Edits) -> tuple[np.ndarray, np.ndarray]:
        """With their peaks."""
        samples = edits.mended(host_backend(), self._traces.block.read(entries).astype(float), entries)
        return samples, self._traces.peak[entries, None]

    def _silence(self, chosen: np.ndarray, edits: Edits, expected: np.ndarray | None = None) -> None:
        def mend(entries: np.ndarray) -> None:
            samples, peak = self._mended(entries, edits)
            found = tones(samples / peak, self._period, expected)
            found["size"] *= peak[found["trace"], 0]
            rows, samples = np.unique(found["trace"]), without_tones(host_backend(), samples, found["trace"], found)
            found["trace"] = entries[found["trace"]]
            self._tones.append(found)
            self._traces.faults[entries[rows]] |= Fault.HUMMING
            self._measure_again(entries[rows], samples[rows])

        self._traces.in_chunks(np.flatnonzero(chosen), mend)

    def _shared_by_all(self, among: np.ndarray, edits: Edits) -> np.ndarray:
        """Their frequencies. Far from the gun, the quiet before the first arrival tells hum from ringing."""
        distance = np.abs(self._traces.block.offset)
        if not len(far := np.flatnonzero(among & (distance >= distance.mean()))):
            return np.zeros(0)
        samples, peak = self._mended(far[evenly(len(far), LISTENED)], edits)
        return widespread(samples / peak, self._period, LISTENED // 2)

    def mend_hum(self, loud: np.ndarray) -> bool:
        """Whether there was any. Hum that all traces share makes none of them `loud`."""
        traces, edits = self._traces, self.edits(np.ones(len(loud)))
        self._silence(traces.usable & loud, edits)
        untried = traces.usable & ~loud
        if len(expected := self._shared_by_all(untried, edits)):
            self._silence(untried, edits, expected)
        elif len(expected := shared(np.concatenate(self._tones)["cycles"], traces.gauge.samples, SEVERAL)):
            # The other traces of a humming channel or shot may hold too much signal to be loud.
            humming = traces.faults & Fault.HUMMING != 0
            by_channel, by_shot = (np.bincount(group, humming)[group] for group in (traces.station, traces.shot))
            self._silence(untried & (np.maximum(by_channel, by_shot) >= SEVERAL), edits, expected)
        return bool((traces.faults & Fault.HUMMING).any())

    def mend_interference(self, unusual: np.ndarray) -> bool:
        """Whether there was any. It is sought in shots with many traces that are `unusual` beside other shots."""
        traces, block, count = self._traces, self._traces.block, len(self._traces.places)
        suspects = np.flatnonzero(np.bincount(traces.shot, unusual, count) >= FEWEST)
        if not len(suspects) or count < FEWEST or not block.on_line:
            return False
        edits, cells = self.edits(block.gain), np.full((count, traces.station.max() + 1), -1)
        cells[traces.shot, traces.station] = np.where(traces.usable, np.arange(len(unusual)), -1)
        found = dict[int, np.ndarray]()

        def examine(shot: int) -> None:
            near = np.argsort(np.abs(np.arange(count) - shot), kind="stable")[: 2 * BESIDE + 1]
            entries = cells[near][:, cells[shot] >= 0]
            wanted, where = np.unique(entries[entries >= 0], return_inverse=True)
            volume = np.zeros((*entries.shape, traces.gauge.samples))
            volume[entries >= 0] = self._mended(wanted, edits)[0][where]
            unit = np.abs(volume).max() or 1.0
            volume /= unit
            noise = interference(volume[0], volume[1:], block.offset[entries[0]], traces.gauge.dt)
            expected = np.median(volume[1:], axis=0)
            changes, beneath = volume[0] - expected, expected * (noise != 0)
            # What is like the earth's own events is a fault of this gun, or of some channels' gain.
            is_foreign = (
                abs(np.vdot(noise, beneath)) < UNLIKE * np.linalg.norm(noise) * np.linalg.norm(beneath) + 1e-300
            )
            if is_foreign and ((changes - noise) ** 2).sum() < EXPLAINED * (changes**2).sum():
                for entry, own, trace in zip(entries[0].tolist(), noise, volume[0]):
                    if (own**2).sum() > NEGLIGIBLE * (trace**2).sum():
                        found[entry] = own * (trace != 0) * unit / block.gain[entry]

        untried = np.ones(count, bool)
        while len(suspects):  # the other vessel goes on shooting, and its waves may hide among strong arrivals
            host_backend().for_each(list(suspects), examine)
            untried[suspects] = False
            beside = maximum_filter1d(np.bincount(traces.shot[list(found)], minlength=count), 2 * BESIDE + 1)
            suspects = np.flatnonzero((beside > 0) & untried)
        crossed = np.array(sorted(found), int)
        self._noise = found
        traces.faults[crossed] |= Fault.INTERFERED
        edits = self.edits(np.ones(len(unusual)))
        traces.in_chunks(crossed, lambda entries: self._measure_again(entries, self._mended(entries, edits)[0]))
        return bool(found)
