"""Given the wavelet, the primaries follow from one linear solve at each frequency: P (I - D / q) = D."""

from functools import cached_property

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.methods.analysis import SAMPLED_TRACES, power_spectrum
from gpu_epsi.methods.matching import Matching, apply_filters, fit_stationary
from gpu_epsi.methods.polish import stationary_polish
from gpu_epsi.methods.problem import Problem
from gpu_epsi.methods.wavelet import solve_filter
from gpu_epsi.operators.products import slabs
from gpu_epsi.operators.spectra import Spectra

WATER_LEVEL = 0.02  # of the wavelet's peak amplitude
FIELD_WATER_LEVELS = (WATER_LEVEL, 0.06, 0.2)
TIME_DAMPING = 2.0  # e-folds over the padded record: keeps the solve off its poles and damps what wraps round
TRIAL_SHOTS = 6
REFINEMENTS = 3
MOST_GROWTH = 2.0  # of the wavelet at any frequency, beyond its overall gain
SETTLED = 0.015  # a smaller relative change of the wavelet is left to the polish
INERTIA = 0.004  # below this fraction of the data's peak power, the polish filter says little about the wavelet


def _bounded(shaping: np.ndarray, amplitude: np.ndarray, pilot: np.ndarray) -> np.ndarray:
    """Aliased multiples get a filter near zero, and dividing by that would make the wavelet ring."""
    if not pilot.any():
        return shaping
    level = np.average(np.abs(shaping) * pilot / (amplitude + 1e-300), weights=pilot**2)
    least = level * amplitude / (MOST_GROWTH * (pilot + WATER_LEVEL * pilot.max()))
    return np.asarray(shaping + np.maximum(least - np.abs(shaping), 0))


class _TrialShots:
    """The few shots on which a wavelet is tried, on the device."""

    def __init__(self, problem: Problem) -> None:
        backend, line = problem.backend, problem.line
        shots = np.arange(len(line.data)) if line.flat else line.best_shots(TRIAL_SHOTS)
        self.index = backend.upload(shots, np.int64)
        self.first = backend.upload(problem.multiple_onsets[shots], np.int32)
        self.data = backend.upload(problem.observed[shots])
        self.weight = backend.upload(line.known[shots][..., None])
        self.spectra = Spectra(backend, problem.analysis.sampling, self.first.shape)


class DirectSolver:
    """It takes over the problem's device arrays."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.backend, self.sampling = problem, problem.backend, problem.analysis.sampling
        self._water_level = WATER_LEVEL
        self._decay = TIME_DAMPING / self.sampling.padded
        gain = np.exp(-self._decay * np.arange(self.sampling.samples))
        self._restore = self.backend.upload(1 / gain)
        self._taper = self.backend.upload(problem.line.mirrored(problem.line.taper))
        self._cube = problem.cube
        self._spectrum = problem.spectra.forward(self._cube, problem.release(), gain=self.backend.upload(gain))

    def _to_multiples(self, shots: Array, wavelet: np.ndarray) -> None:
        """Turn the spectrum of some shots, in place, into that of their multiples."""
        lags, product = self.problem.analysis.lags, self.problem.product
        source = self.sampling.exponentials(lags) @ (wavelet * np.exp(-self._decay * lags))
        floor = max(self._water_level, self.problem.analysis.noise / 2) * np.abs(source).max()
        inverse = self.backend.upload(-source.conj() / (np.abs(source) ** 2 + floor**2 + 1e-300))
        for slab in slabs(self._spectrum):
            primaries = shots[slab].copy()
            surface = self._spectrum[slab] * self._taper
            surface *= inverse[slab, None, None]
            product.zero_offset(surface)[...] += 1
            product.divide(primaries, surface)
            shots[slab] -= primaries

    def _trust(self) -> np.ndarray:
        """Taken from the data: taken from the wavelet, it would feed any error that makes the wavelet grow."""
        line = self.problem.line
        power = power_spectrum(line.data[line.sample(SAMPLED_TRACES)])
        power = np.interp(self.sampling.frequencies, np.fft.rfftfreq(self.sampling.samples, line.dt), power)
        return np.asarray(power / (power + INERTIA * power.max()))

    @cached_property
    def _trial(self) -> _TrialShots:
        return _TrialShots(self.problem)

    def _fit_trial(self, wavelet: np.ndarray, matching: Matching) -> tuple[Array, np.ndarray]:
        """The multiples of the trial shots, and the filter that shapes them to the data."""
        backend, trial = self.backend, self._trial
        spectrum = backend.xp.ascontiguousarray(self._spectrum[:, trial.index])
        self._to_multiples(spectrum, wavelet)
        cube = trial.spectra.inverse(spectrum, gain=self._restore, first=trial.first)
        multiples = backend.upload(self.problem.to_host(cube))
        return multiples, fit_stationary(backend, trial.data, multiples, trial.weight, matching)

    def _misfit(self, wavelet: np.ndarray, matching: Matching) -> float:
        shaped = apply_filters(self.backend, *self._fit_trial(wavelet, matching), matching)
        return float((self._trial.weight * abs(self._trial.data - shaped)).sum())

    def choose_water_level(self, wavelet: np.ndarray) -> None:
        """Where the model fits poorly the wavelet takes up geology, and dividing by its false notches would ring."""
        misfits = {}
        for level in FIELD_WATER_LEVELS:
            self._water_level = level
            misfits[level] = self._misfit(wavelet, stationary_polish(self.problem))
        self._water_level = min(misfits, key=misfits.__getitem__)

    def refine(self, wavelet: np.ndarray, half_length: float) -> np.ndarray:
        """Fold into the wavelet the Huber filter that its multiples still need, on a few shots.

        The pilot's least-squares balance is biased where primaries and multiples overlap. A polish alone would mend
        only the first order of multiples; each higher order holds the wavelet's error once more.
        """
        analysis = self.problem.analysis
        matching = stationary_polish(self.problem, half_length if analysis.shape is None else 0)
        trust = self._trust()
        pilot = np.abs(self.sampling.exponentials(analysis.lags) @ wavelet)
        for _ in range(REFINEMENTS):
            taps = self._fit_trial(wavelet, matching)[1]
            source = self.sampling.exponentials(analysis.lags) @ wavelet
            shaping = 1 + trust * (self.sampling.exponentials(matching.lags[:, 2]) @ taps - 1)
            shaping = _bounded(shaping, np.abs(source), pilot)
            power, cross = np.abs(shaping) ** 2, shaping.conj() * source
            previous = wavelet
            wavelet = solve_filter(self.sampling, analysis.lags, power, cross, analysis.shape)
            if np.linalg.norm(wavelet - previous) <= SETTLED * np.linalg.norm(wavelet):
                break
        return wavelet

    def multiples(self, wavelet: np.ndarray) -> Array:
        """Of every trace. This uses the solver up."""
        vars(self).pop("_trial", None)  # frees its arrays before the largest step
        self._to_multiples(self._spectrum, wavelet)
        return self.problem.spectra.inverse(
            self._spectrum, self._cube, gain=self._restore, first=self.problem.first_multiple
        )
