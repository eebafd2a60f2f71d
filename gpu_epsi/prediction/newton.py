"""Newton's steps on the whole wavelet, from the linear solve of a window, towards the sparsest primaries.

The measure is the logarithm of the primaries' envelope. Least energy would fit primaries that resemble the multiples.
The multiples stand in for their own derivative by the inverse wavelet, which they equal to first order.
"""

from itertools import product

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.prediction.convolved import CAUSAL
from gpu_epsi.subtraction.matching import Term, applied, lagged, local_power, moments
from gpu_epsi.subtraction.stationary import JointFit, stripes
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.measures import evenly
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.wavelet import Wavelet

SHOTS, TRACES = 12, 450
PERIODS = (1.2, 9.0)  # of a step's filter, before and after: the second reaches the bubble's second pulse
ENVELOPE = (0.5, 0.35)  # traces and dominant periods
FAINT = 0.02  # of the primaries' mean power: below it, the measure turns into energy
DAMPINGS = (0.05, 0.5)  # of a tap's energy, which holds the frequencies that the multiples lack
LEAST_SHAPING = 0.5  # a step may double the wavelet at any frequency, and no more


def _held_out_filter(sums: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """From `sums[stripe, column, column]`: the filter that gains most where it was not fitted, or zero."""
    energy, best, most = np.trace(sums.sum(axis=0)[:-1, :-1]) / len(lags) + 1e-300, np.zeros(len(lags)), 0.0
    folds = np.concatenate([sums.sum(axis=0) - sums, sums.sum(axis=0)[None]])
    for used, damping in product((lags == 0, lags <= lags[-1] / 2.5, lags <= lags[-1]), DAMPINGS):
        own = np.flatnonzero(used)
        normal = folds[:, own[:, None], own] + damping * energy * np.eye(len(own))
        *others, whole = np.linalg.solve(normal, folds[:, own, -1:])[..., 0]
        gains = [taps @ (2 * part[own, -1] - part[np.ix_(own, own)] @ taps) for taps, part in zip(others, sums)]
        if sum(gains) > most and min(gains) > 0:  # or one event could decide
            best, most = np.zeros(len(lags)), sum(gains)
            best[own] = whole
    return best


class WaveletSteps:
    """On some gathers from all along a line. Its calls take multiples like its `shots`."""

    def __init__(self, line: Gathers, scene: Scene) -> None:
        self.shots = shots = line.select(line.fullest(SHOTS)).near(end=scene.fit_end(line))
        channels = evenly(shots.offsets.shape[1], TRACES // len(shots))
        self._scene, self._backend, self._channels = scene, line.backend, line.backend.index(channels)
        self._fitted = fitted = shots.channels(np.broadcast_to(channels, (len(shots), len(channels))))
        self._weight = scene.fit_weight(fitted)
        self._judge = JointFit(fitted, [], self._weight, scene.period, 0)

    def score(self, multiples: Array) -> float:
        """By how much they lower the logarithm of the local power."""
        return self._judge.log_power_reduction(multiples.take(self._channels, axis=1))

    def _lags(self, wavelet: Wavelet) -> np.ndarray:
        scene, dt = self._scene, self.shots.dt
        step = dt * scene.passband.lags(1, 1, dt)[0]
        floor = scene.under_shots(self.shots).min()  # a longer filter would take one order of multiples for the next
        before = min(PERIODS[0] * scene.period, CAUSAL * floor)
        after = min(PERIODS[1] * scene.period, floor - before, max(wavelet.lags[-1], 0) * dt)
        return scene.passband.lags(-int(before / step), int(after / step), dt)

    def _divided(self, wavelet: Wavelet, change: np.ndarray, lags: np.ndarray) -> Wavelet:
        """By one plus this filter."""
        padded = 8 * (len(wavelet.samples) + len(lags))
        shaping = 1 + np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(padded), lags)) @ change
        shaping *= np.maximum(1, LEAST_SHAPING / (np.abs(shaping) + 1e-9))
        samples = np.fft.irfft(np.fft.rfft(wavelet.samples, padded) / shaping)
        return wavelet._replace(samples=samples[: len(wavelet.samples)])

    def mended(self, wavelet: Wavelet, multiples: Array) -> tuple[Wavelet, float]:
        """After one step from the wavelet that gave these multiples; and the score that it should have."""
        backend, fitted, weight = self._backend, self._fitted, self._weight
        term = Term.in_time(multiples.take(self._channels, axis=1), self._lags(wavelet))
        primaries, gain = fitted.traces - term.traces, backend.constant(np.linspace(0, 1, fitted.samples))
        level = local_power(backend, primaries * gain, ENVELOPE, self._scene.period / fitted.dt)
        level /= (level * weight).sum() / (weight.sum() + backend.tiny) + backend.tiny
        emphasis, terms = (weight * gain) ** 2 / (level + FAINT), [term, Term.in_time(primaries, np.zeros(1, int))]
        columns = lagged(backend, terms, np.arange(len(fitted)), fitted.samples)
        sums = [
            moments(backend, columns, emphasis * mask, fitted.samples).sum(axis=0, dtype=np.float64)
            for mask in stripes(fitted, weight, self._scene.period / fitted.dt)
        ]
        change = _held_out_filter(backend.download(backend.xp.stack(sums)), term.lags[:, 2])
        score = self._judge.log_power_reduction(term.traces + applied(backend, term, change))
        return self._divided(wavelet, change, term.lags[:, 2]), score
