"""What the data say about the settings: band, padding, wavelet window, noise and mute."""

import numpy as np
from scipy.ndimage import median_filter

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.errors import EpsiError
from gpu_epsi.operators.spectra import Sampling
from gpu_epsi.settings import Settings
from gpu_epsi.wavefield.line import Stations
from gpu_epsi.wavefield.measures import dominant_period, onsets, power_spectrum
from gpu_epsi.wavefield.upgoing import SignalTraits

SAMPLED_TRACES = 600
BAND_FLOOR = 5e-5  # of the peak power; weaker frequencies change no result
WRAPPED_ENERGY = 3e-2  # of a prediction's energy may wrap round in time
LEAST_PADDING = 1.125  # room for the wavelet
ONSET_FRACTION = 0.06  # of a trace's peak
ONSET_SIGMAS = 4.5
WAVELET_LEAD, WAVELET_TAIL = 2.0, 4.0  # dominant periods
BUBBLE = {False: 0.24, True: 0.45}  # s that an air gun rings: in modelled data, and in raw records


def noise_level(backend: Backend, traces: Array) -> float:
    """The rms of what is recorded well before the first strong arrival, which can only be noise."""
    quiet = onsets(backend, traces, 0.6) // 2
    usable = quiet >= 4
    if not usable.any():
        return 0.0
    early = backend.constant(np.arange(traces.shape[1])) < backend.upload(quiet[:, None])
    energy = backend.download((traces.astype(np.float64) ** 2 * early).sum(axis=1))
    # The lower quartile leaves out traces whose weak first arrivals fall in the window; noise alone gives 0.88 there.
    return float(np.quantile(np.sqrt(energy[usable] / quiet[usable]), 0.25) / 0.88)


def _first_samples(line: Stations, noise: float, period: float, mute: float | None) -> np.ndarray:
    samples = line.data.shape[2]
    if mute is not None:
        if mute >= samples * line.dt:
            raise EpsiError(f"The mute at {mute:g} s leaves nothing of a record of {samples * line.dt:g} s.")
        return np.where(line.spread, round(mute / line.dt), samples)
    picks = onsets(line.backend, line.data, ONSET_FRACTION, ONSET_SIGMAS * noise)
    picks = median_filter(picks, footprint=line.neighbours, mode="mirror")
    vertical = median_filter(line.section(picks, 0), 5, mode="mirror")
    ends = line.at_both_ends(vertical)
    # No first arrival is later than the sea floor's, and none is near time zero, where -identity explains any data.
    picks = np.minimum(picks, np.sqrt(np.maximum(*ends) ** 2 + line.moveout(line.offsets, 1450.0)))
    first = np.maximum(picks - 0.75 * period, np.maximum(np.minimum(*ends) / 2, 1))
    return np.where(line.spread, first, samples).astype(int)


def _padding(profile: np.ndarray) -> float:
    """A prediction's energy in time is about the data's, convolved with itself."""
    beyond = np.cumsum(np.convolve(profile, profile)[::-1])[::-1]
    return max(LEAST_PADDING, np.count_nonzero(beyond > WRAPPED_ENERGY * beyond[0]) / len(profile))


def wavelet_lags(settings: Settings, period: float, dt: float, samples: int, raw: bool) -> np.ndarray:
    lead = WAVELET_LEAD * period
    tail = max(WAVELET_TAIL * period, BUBBLE[raw] / dt)
    start = -round(min(lead, samples / 8))
    end = round(min(tail, samples / 4))
    if settings.wavelet is not None:
        start = round(settings.wavelet_start / dt)
        end = start + len(settings.wavelet) - 1
    elif settings.wavelet_window is not None:
        start, end = (round(time / dt) for time in settings.wavelet_window)
    if max(-start, end) > samples:
        raise EpsiError(f"The wavelet must lie within the record length, {samples * dt:g} s, of time zero.")
    return np.arange(start, end + 1)


def measure(line: Stations, settings: Settings, raw: bool = False) -> SignalTraits:
    """`line` is filled already."""
    backend, traces = line.backend, line.sample(SAMPLED_TRACES)
    samples = traces.shape[1]
    frequencies = np.fft.rfftfreq(samples, line.dt)
    power = power_spectrum(backend, traces)
    band = settings.band or (0.0, float(frequencies[power >= BAND_FLOOR * power.max()][-1]))
    if not ((frequencies > 0) & (frequencies >= band[0]) & (frequencies <= band[1])).any():
        raise EpsiError(
            f"The band {band[0]:g} to {band[1]:g} Hz holds none of the data's frequencies (up to "
            f"{frequencies[-1]:g} Hz)."
        )
    period, noise = dominant_period(power, samples), noise_level(backend, traces)
    profile = backend.download((traces.astype(np.float64) ** 2).mean(axis=0))
    return SignalTraits(
        Sampling.of(line.dt, samples, settings.padding or _padding(profile), band),
        period,
        wavelet_lags(settings, period, line.dt, samples, raw),
        settings.wavelet,
        min(noise / max(float(np.sqrt(profile.mean())), 1e-30), 0.9),
        _first_samples(line, noise, period, settings.mute),
    )
