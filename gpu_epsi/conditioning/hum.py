"""Hum: tones that keep their level through a whole trace, so that its quiet parts tell what to take from the rest."""

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from gpu_epsi.wavefield.edits import TONES

LOWEST = 0.3  # of the dominant frequency; swell is narrow in band too
MOST_TONES, REFINEMENTS = 3, 4
WINDOW = 4.0  # dominant periods, over which a trace's level is taken
SHARE, EXPECTED_SHARE = 0.2, 0.08  # of a trace's energy, once its level is evened out; less if others have the tone
FALL, RISE = 0.75, 2.0  # without a tone, the windows' energy must fall by this on average, and nowhere rise by that
AGREE = 0.3  # cycles in a record, by which two traces' tones may differ and be the same
LEAST = 1e-4  # of the trace's energy
QUIETEST = 1e-6  # of its mean level; no window counts as quieter


class _Steps:
    """Traces as their changes from sample to sample, which holds swell down. A mute is left out."""

    def __init__(self, traces: np.ndarray, period: float) -> None:
        self.live = (traces[:, 1:] != 0) & (traces[:, :-1] != 0)
        self.left, self._period = (np.diff(traces) * self.live).astype(np.float32), period
        self._time = np.arange(self.left.shape[1])

    def level(self, left: np.ndarray) -> np.ndarray:
        power = uniform_filter1d(left * left, max(round(WINDOW * self._period), 3))
        return np.asarray(power.clip(0) + QUIETEST * power.mean(axis=1, keepdims=True) + 1e-30)

    def _turns(self, cycles: np.ndarray) -> np.ndarray:
        phase = np.outer(cycles, self._time)
        phase = (2 * np.pi * (phase - np.rint(phase))).astype(np.float32)
        return np.asarray(np.cos(phase) + 1j * np.sin(phase))

    def strongest(self, expected: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Each trace's likeliest tone in cycles a sample, and whether it stands out."""
        even = self.left / np.sqrt(self.level(self.left))
        padded = scipy.fft.next_fast_len(4 * len(self._time), real=True)
        power, cycles = np.abs(scipy.fft.rfft(even, padded)) ** 2, np.fft.rfftfreq(padded)
        power *= (cycles > LOWEST / self._period) & (cycles < 0.49)
        if expected is not None:
            power *= (np.abs(cycles[:, None] - expected) * len(self._time) < AGREE).any(axis=1)
        whole = self.live.sum(axis=1) * (even * even).sum(axis=1) / 2
        return cycles[power.argmax(axis=1)], power.max(axis=1) > (SHARE if expected is None else EXPECTED_SHARE) * whole

    def fit(self, rows: np.ndarray, cycles: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gauss-Newton steps, weighted by the quietness of what is left. `size` has been taken out of it already.

        Returns the tones, and what they leave.
        """
        live, turns = self.live[rows], self._turns(cycles)
        left, time = self.left[rows], self._time.astype(np.float32)
        with_tone = left + (size[:, None].astype(np.complex64) * turns).real * live
        for _ in range(REFINEMENTS):
            weight = live / self.level(left)
            weight /= weight.sum(axis=1, keepdims=True)
            centre, error = weight @ time, 2 * weight * left * turns.conj()
            lever = time - centre[:, None]
            size = size + error.sum(axis=1)
            drift = (error * lever).sum(axis=1) / ((weight * lever**2).sum(axis=1) + 1) / (size + 1e-30)
            change = drift.imag.clip(-1 / len(time), 1 / len(time))
            cycles, size = cycles + change / (2 * np.pi), size * np.exp(-1j * change * centre)
            turns = self._turns(cycles)
            left = with_tone - (size[:, None].astype(np.complex64) * turns).real * live
        return cycles, size, left

    def improves(self, rows: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Ringing has a frequency too, but a steady tone in its place would fill the quiet before or after it."""
        before, live = self.left[rows], self.live[rows]
        ratio = np.log(self.level(left) / self.level(before)) * live
        matters = ((before - left) ** 2).sum(axis=1) > LEAST * (before**2).sum(axis=1)
        falls = ratio.sum(axis=1) < np.log(FALL) * live.sum(axis=1)
        return np.asarray(matters & falls & (np.quantile(ratio, 0.97, axis=1) < np.log(RISE)))


def shared(cycles: np.ndarray, samples: int, fewest: int, within: float = AGREE / 2) -> np.ndarray:
    """The frequencies, in cycles a sample, that at least so many of these have."""
    cycles = np.sort(cycles) * samples
    alike = np.searchsorted(cycles, cycles + within) - np.searchsorted(cycles, cycles - within)
    return np.asarray(np.unique(np.round(cycles[alike >= fewest], 1)) / samples)


def tones(traces: np.ndarray, period: float, expected: np.ndarray | None = None) -> np.ndarray:
    """The `TONES` in `traces[trace, time]`, whose peaks are about one. Only `expected` cycles, if they are given."""
    steps, found = _Steps(traces, period), [np.zeros(0, TONES)]
    going = steps.live.sum(axis=1) > 4 * WINDOW * period
    for _ in range(MOST_TONES):
        cycles, stands_out = steps.strongest(expected)
        if not len(rows := np.flatnonzero(going & stands_out)):
            break
        cycles, size, left = steps.fit(rows, cycles[rows], np.zeros(len(rows), complex))
        kept = steps.improves(rows, left)
        new = np.zeros(kept.sum(), TONES)
        new["trace"], new["cycles"], new["size"] = rows[kept], cycles[kept], size[kept]
        steps.left[rows[kept]], going = left[kept], np.isin(np.arange(len(traces)), rows[kept])
        found.append(new)
    for own in found[1:] if sum(len(own) > 0 for own in found) > 1 else []:  # each hid the quiet from the others
        own["cycles"], own["size"], steps.left[own["trace"]] = steps.fit(own["trace"], own["cycles"], own["size"])
    out = np.concatenate(found)
    out["size"] /= np.exp(2j * np.pi * out["cycles"]) - 1
    return np.asarray(out)


def widespread(traces: np.ndarray, period: float, fewest: int) -> np.ndarray:
    """The frequencies of the tones that at least so many traces have. On clean ones, a first look settles it."""
    cycles, stands_out = _Steps(traces, period).strongest(None)
    if not len(shared(cycles[stands_out], traces.shape[1], fewest // 2, within=1)):
        return np.zeros(0)
    return shared(tones(traces, period)["cycles"], traces.shape[1], fewest)
