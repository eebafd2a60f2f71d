"""The wavelet's fit by LSQR, against a dense solution that is formed from the traces themselves."""

import numpy as np
import pytest

from gpu_epsi.operators import short_filters
from gpu_epsi.operators.spectra import Sampling
from tests.support import relative_error


def ghosted(rng, sampling, traces=6):
    """Noise `[time, trace]` with the notches of tow depths of 9 and 15 m, at 0, 50, 83 and 100 Hz."""
    frequencies = sampling.frequencies
    ghosts = np.sin(2 * np.pi * frequencies * 9 / 1500) * np.sin(2 * np.pi * frequencies * 15 / 1500)
    spectra = np.fft.rfft(rng.standard_normal((sampling.padded, traces)), axis=0)[: len(frequencies)]
    return np.fft.irfft(spectra * (ghosts * sampling.passband)[:, None], sampling.padded, axis=0)


@pytest.mark.parametrize("damping", [1e-3, 1e-5])
@pytest.mark.parametrize("padded", [400, 405])
def test_the_fit_is_the_dense_least_squares_solution(backend, rng, padded, damping):
    sampling, lags = Sampling(0.004, 320, padded, 4.0, 108.0), np.arange(-15, 60)
    source, count = ghosted(rng, sampling), len(sampling.frequencies)
    design = np.stack([np.roll(source, lag, axis=0).ravel() for lag in lags], axis=1)
    target = design @ (rng.standard_normal(len(lags)) * np.exp(-abs(lags) / 20)) + ghosted(rng, sampling).ravel()
    left_out = np.r_[1 - sampling.passband, np.ones(padded // 2 + 1 - count)]
    stopped = np.stack([np.roll(np.fft.irfft(left_out, padded), lag) for lag in lags], axis=1)
    penalties = (
        np.sqrt(damping * (source**2).sum()) * np.r_[np.eye(len(lags)), short_filters.OUT_OF_BAND**0.5 * stopped]
    )
    expected = np.linalg.lstsq(np.r_[design, penalties], np.r_[target, np.zeros(len(penalties))])[0]

    a, b = (np.fft.rfft(x.reshape(source.shape), axis=0)[:count] for x in (source, target))
    power, cross = (abs(a) ** 2).sum(axis=1), (a.conj() * b).sum(axis=1)
    assert power[np.argmin(abs(sampling.frequencies - 50))] < 1e-3 * power.max()
    assert relative_error(short_filters.solve_filter(sampling, lags, power, cross, damping=damping), expected) < 1e-7
    spectra, weight = (backend.upload(a), backend.upload(b)), backend.upload(np.ones(a.shape[1]))
    found = short_filters.fit_filter(backend, sampling, lags, spectra, weight, damping=damping)
    assert relative_error(found, expected) < 1e-5
    scaled = design @ expected
    known = short_filters.solve_filter(sampling, lags, power, cross, shape=7 * expected)
    assert relative_error(known, expected * (scaled @ target) / (scaled @ scaled)) < 1e-9
