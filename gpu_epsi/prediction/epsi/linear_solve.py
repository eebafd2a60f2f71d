"""Given the wavelet, the primaries follow from one linear solve at each frequency: P (I - D / q) = D."""

from dataclasses import replace

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.products import slabs
from gpu_epsi.operators.spectra import Spectra
from gpu_epsi.subtraction.matching import Matching, apply_filters, fit_stationary
from gpu_epsi.subtraction.polish import stationary_polish
from gpu_epsi.subtraction.short_filters import solve_filter
from gpu_epsi.wavefield.line import Line
from gpu_epsi.wavefield.measures import power_spectrum
from gpu_epsi.wavefield.upgoing import SignalTraits, Upgoing

WATER_LEVEL = 0.02  # of the wavelet's peak amplitude
RAW_WATER_LEVELS, RAW_WATER_LEVEL = (
    (WATER_LEVEL, 0.06, 0.2),
    0.04,
)  # those tried; and the one taken where trials are dear
TIME_DAMPING = 2.0  # e-folds over the padded record: keeps the solve off its poles and damps what wraps round
TRIAL_SHOTS, SAMPLED_TRACES = 6, 600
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


def reflected_over_source(source: np.ndarray, water_level: float) -> np.ndarray:
    """-1 / q, held back where the spectrum q is below this fraction of its peak."""
    return np.asarray(-source.conj() / (np.abs(source) ** 2 + (water_level * np.abs(source).max()) ** 2 + 1e-300))


def surface_factor(traits: SignalTraits, wavelet: np.ndarray, level: float | None) -> np.ndarray:
    """The same, at the damped frequencies of a solve, and held back further in noise."""
    damped = wavelet * np.exp(-TIME_DAMPING / traits.sampling.padded * traits.lags)
    source = traits.sampling.exponentials(traits.lags) @ damped
    return reflected_over_source(source, max(level or WATER_LEVEL, traits.noise / 2))


class _TrialShots:
    """The few shots on which a wavelet is tried, on the device."""

    def __init__(self, upgoing: Upgoing[Line]) -> None:
        backend, line = upgoing.backend, upgoing.line
        shots = line.rows_of_gathers(TRIAL_SHOTS)
        self.index = backend.index(shots)
        self.first = backend.upload(upgoing.multiple_onsets[shots], np.int32)
        self.weight = backend.upload(line.known[shots][..., None])
        self.data = upgoing.observed[self.index] * self.weight
        self.spectra = Spectra(backend, upgoing.traits.sampling, self.first.shape)


class LinearSolve:
    """It reads the line's `cube` once, and takes over the spectrum `work`, if one is given."""

    def __init__(self, upgoing: Upgoing[Line], cube: Array, work: Array = None) -> None:
        self.upgoing, self.backend, self.sampling = upgoing, upgoing.backend, upgoing.traits.sampling
        self._product = upgoing.line.product()
        gain = np.exp(-TIME_DAMPING / self.sampling.padded * np.arange(self.sampling.samples))
        self._restore = self.backend.upload(1 / gain)
        self._taper = self.backend.upload(upgoing.line.mirrored(upgoing.line.taper))
        self._spectrum = upgoing.spectra.forward(cube, work, gain=self.backend.upload(gain))

    def _to_multiples(self, shots: Array, wavelet: np.ndarray, level: float | None) -> None:
        """Turn the spectrum of some shots, in place, into that of their multiples."""
        product, inverse = self._product, self.backend.upload(surface_factor(self.upgoing.traits, wavelet, level))

        def divide(slab: slice) -> None:
            primaries = shots[slab].copy()
            surface = self._spectrum[slab] * self._taper
            surface *= inverse[slab, None, None]
            product.zero_offset(surface)[...] += 1
            product.divide(primaries, surface)
            shots[slab] -= primaries

        self.backend.for_each(slabs(self.backend, self._spectrum), divide)

    def _trust(self) -> np.ndarray:
        """Taken from the data: taken from the wavelet, it would feed any error that makes the wavelet grow."""
        line = self.upgoing.line
        power = power_spectrum(self.backend, line.sample(SAMPLED_TRACES))
        power = np.interp(self.sampling.frequencies, np.fft.rfftfreq(self.sampling.samples, line.dt), power)
        return np.asarray(power / (power + INERTIA * power.max()))

    def _fit_trial(
        self, trial: _TrialShots, wavelet: np.ndarray, level: float | None, matching: Matching
    ) -> tuple[Array, np.ndarray]:
        """The multiples of the trial shots, and the filter that shapes them to the data."""
        backend = self.backend
        spectrum = backend.xp.ascontiguousarray(self._spectrum[:, trial.index])
        self._to_multiples(spectrum, wavelet, level)
        cube = trial.spectra.inverse(spectrum, gain=self._restore, first=trial.first)
        multiples = self.upgoing.as_traces(cube)
        return multiples, fit_stationary(backend, trial.data, multiples, trial.weight, matching)

    def best_water_level(self, wavelet: np.ndarray) -> float:
        """Where the model fits poorly the wavelet takes up geology, and dividing by its false notches would ring."""
        if self._product.factorises:
            return RAW_WATER_LEVEL
        trial, matching = _TrialShots(self.upgoing), replace(stationary_polish(self.upgoing), passes=1)

        def misfit(level: float) -> float:
            shaped = apply_filters(self.backend, *self._fit_trial(trial, wavelet, level, matching), matching)
            return float((trial.weight * abs(trial.data - shaped)).sum())

        return min(RAW_WATER_LEVELS, key=misfit)

    def refined(self, wavelet: np.ndarray, half_length: float, level: float | None) -> np.ndarray:
        """Fold into the wavelet the Huber filter that its multiples still need, on a few shots.

        The pilot's least-squares balance is biased where primaries and multiples overlap. A polish alone would mend
        only the first order of multiples; each higher order holds the wavelet's error once more.
        """
        traits = self.upgoing.traits
        matching = stationary_polish(self.upgoing, half_length if traits.shape is None else 0)
        trust, trial = self._trust(), _TrialShots(self.upgoing)
        pilot = np.abs(self.sampling.exponentials(traits.lags) @ wavelet)
        for _ in range(REFINEMENTS):
            taps = self._fit_trial(trial, wavelet, level, matching)[1]
            source = self.sampling.exponentials(traits.lags) @ wavelet
            shaping = 1 + trust * (self.sampling.exponentials(matching.lags[:, 2]) @ taps - 1)
            shaping = _bounded(shaping, np.abs(source), pilot)
            power, cross = np.abs(shaping) ** 2, shaping.conj() * source
            previous = wavelet
            wavelet = solve_filter(self.sampling, traits.lags, power, cross, traits.shape)
            if np.linalg.norm(wavelet - previous) <= SETTLED * np.linalg.norm(wavelet):
                break
        return wavelet

    def multiples(self, wavelet: np.ndarray, level: float | None, out: Array) -> Array:
        """Of every trace. This uses the solve up."""
        self._to_multiples(self._spectrum, wavelet, level)
        return self.upgoing.spectra.inverse(self._spectrum, out, gain=self._restore, first=self.upgoing.mute(True))
