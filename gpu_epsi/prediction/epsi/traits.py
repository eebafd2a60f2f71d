"""What a square of data says about a solver's settings: band, padding, wavelet window, noise and mute."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from gpu_epsi.errors import EpsiError
from gpu_epsi.operators.convolution import Convolution, Downgoing
from gpu_epsi.operators.spectra import Sampling, Spectra
from gpu_epsi.settings import Settings
from gpu_epsi.wavefield.measures import dominant_period, power_spectrum, relative_noise
from gpu_epsi.wavefield.square import Square

SAMPLED_TRACES = 600
BAND_FLOOR = 5e-5  # of the peak power; weaker frequencies change no result
WRAPPED_ENERGY = 1e-4  # of a prediction's energy may wrap round in time
DAMPING = 3.0  # e-folds over the padded record; more would raise the ringing of the band's edge above that
LEAST_PADDING = 1.125  # room for the wavelet
ONSET_FRACTION = 0.06  # of a trace's peak
ONSET_SIGMAS = 4.5
WAVELET_LEAD = 2.0  # dominant periods
BUBBLE, PULSE_TAIL = 18.0, 7.0  # dominant periods that a real gun rings, and a modelled source


@dataclass(frozen=True, eq=False)
class Traits:
    sampling: Sampling
    period: float  # dominant, in samples
    lags: np.ndarray  # of the wavelet, in samples
    shape: np.ndarray | None  # of the wavelet, where it is known
    noise: float  # rms, as a fraction of the data's
    first: np.ndarray  # [shot, receiver]: the first sample that may hold an event

    @property
    def derived(self) -> dict[str, float]:
        sampling = self.sampling
        return {"highest_frequency": sampling.high, "padding": sampling.padded / sampling.samples, "noise": self.noise}

    @property
    def multiple_onsets(self) -> np.ndarray:
        """A multiple has crossed the water at least twice as often as the earliest primary."""
        return np.maximum(self.first, 2 * self.first.min() - round(WAVELET_LEAD * self.period))

    def spectra(self, square: Square, receivers: np.ndarray | slice = slice(None)) -> Spectra:
        return Spectra(square.backend, self.sampling, self.first[:, receivers].shape)

    def downgoing(self, square: Square) -> Downgoing:
        return Downgoing(
            square.product, self.spectra(square).forward(square.cube), square.backend.constant(square.taper)
        )

    def convolution(self, square: Square, receivers: np.ndarray | slice = slice(None)) -> Convolution:
        outside = np.where(square.spread[:, receivers], 0, self.sampling.samples)
        return Convolution(self.spectra(square, receivers), self.downgoing(square), self.first[:, receivers], outside)


def _first_samples(square: Square, noise: float, period: float, mute: float | None) -> np.ndarray:
    backend, cube, samples = square.backend, square.cube, len(square.cube)
    if mute is not None:
        return np.where(square.spread, round(mute / square.dt), samples)
    picks, floor = backend.zeros(square.known.shape, np.int32), square.floor / square.dt

    def pick(shots: slice) -> None:
        size = abs(cube[:, shots])
        level, end = (ONSET_FRACTION * size.max(axis=0)).clip(ONSET_SIGMAS * noise, None), int(floor[shots].max()) + 1
        above = size[:end] > level
        picks[shots] = backend.xp.where(above.any(axis=0), above.argmax(axis=0), samples)

    backend.for_each(backend.batches(len(picks), 2 * cube[:, 0].size), pick)
    alike = np.eye(5) if square.known.shape[1] > 1 else np.ones((5, 1))
    # No first arrival is later than the sea floor's, and none is near time zero, where -identity explains any data.
    found = np.minimum(median_filter(backend.download(picks), footprint=alike, mode="mirror"), floor - period / 2)
    return np.where(square.spread, np.maximum(found - 0.75 * period, max(floor.min() / 2, 1)), samples).astype(int)


def _padding(profile: np.ndarray, damping: float) -> float:
    """A prediction's energy in time is about the data's, convolved with itself."""
    beyond = np.cumsum(np.convolve(profile, profile)[::-1])[::-1]
    return max(
        LEAST_PADDING, np.count_nonzero(beyond * np.exp(-2 * damping) > WRAPPED_ENERGY * beyond[0]) / len(profile)
    )


def wavelet_lags(settings: Settings, period: float, dt: float, samples: int, tail: float) -> np.ndarray:
    """`period` is in samples, and `tail` in periods."""
    start, end = -round(min(WAVELET_LEAD * period, samples / 8)), round(min(tail * period, samples / 4))
    if settings.wavelet is not None:
        start = round(settings.wavelet_start / dt)
        end = start + len(settings.wavelet) - 1
    elif settings.wavelet_window is not None:
        start, end = (round(time / dt) for time in settings.wavelet_window)
    refuse_long_wavelet(np.array([start, end]), samples, dt)
    return np.arange(start, end + 1)


def refuse_long_wavelet(lags: np.ndarray, samples: int, dt: float) -> None:
    if np.abs(lags).max() > samples:
        raise EpsiError(f"The wavelet must lie within the record length, {samples * dt:g} s, of time zero.")


def measure(square: Square, settings: Settings) -> Traits:
    backend, traces, dt = square.backend, square.sample(SAMPLED_TRACES), square.dt
    samples = traces.shape[1]
    frequencies, power = np.fft.rfftfreq(samples, dt), power_spectrum(backend, traces)
    band = settings.band or (0.0, float(frequencies[power >= BAND_FLOOR * power.max()][-1]) + 1e-6 / dt)
    if not ((frequencies > 0) & (frequencies >= band[0]) & (frequencies <= band[1])).any():
        raise EpsiError(
            f"The band {band[0]:g} to {band[1]:g} Hz holds none of the data's frequencies (up to "
            f"{frequencies[-1]:g} Hz)."
        )
    period, noise = dominant_period(power, samples), relative_noise(backend, traces)
    profile = backend.download((traces.astype(np.float64) ** 2).mean(axis=0))
    damping = 0.0 if settings.band else DAMPING  # a stated band may end where the data are strong
    return Traits(
        Sampling.of(dt, samples, settings.padding or _padding(profile, damping), band, damping),
        period,
        wavelet_lags(settings, period, dt, samples, BUBBLE if square.point_source else PULSE_TAIL),
        settings.wavelet,
        min(noise, 0.9),
        _first_samples(square, noise * float(np.sqrt(profile.mean())), period, settings.mute),
    )
