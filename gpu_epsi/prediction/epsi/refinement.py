"""Fold into the wavelet the robust filter that its multiples still need.

A Lasso's least-squares balance is biased where primaries and multiples overlap. A filter on the multiples alone would
mend only their first order; each higher one holds the wavelet's error once more.
"""

import numpy as np

from gpu_epsi.subtraction.huber import matching_filters
from gpu_epsi.subtraction.matching import Term
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.surface import Surface
from gpu_epsi.wavefield.wavelet import Wavelet

TRIAL_SHOTS = 6
ROUNDS = 3
KNEE = 1e-3  # of the data's peak: every primary counts as an outlier
SETTLED = 0.015  # a smaller relative change of the wavelet is left to the subtraction's filter
MOST_GROWTH = 2.0  # of the wavelet at any frequency, beyond its overall gain


def _divided(wavelet: Wavelet, taps: np.ndarray, start: Wavelet) -> Wavelet:
    """By a centred filter. Aliased multiples get one near zero, which must not make the wavelet ring."""
    padded = 4 * (len(wavelet.samples) + len(taps))
    source, first = (np.fft.rfft(own.samples, padded) for own in (wavelet, start))
    shaping = np.fft.rfft(np.roll(np.pad(taps, (0, padded - len(taps))), -(len(taps) // 2)))
    spectrum = source / (shaping + 1e-9)
    most = MOST_GROWTH * np.average(np.abs(spectrum).clip(0, 10 * np.abs(source)), weights=np.abs(first))
    most *= np.abs(first) / np.average(np.abs(first), weights=np.abs(first))
    spectrum *= np.minimum(1, most / (np.abs(spectrum) + 1e-300))
    return wavelet._replace(samples=np.fft.irfft(spectrum, padded)[: len(wavelet.samples)])


def refined(surface: Surface, wavelet: Wavelet, job: Job, half_length: float, rounds: int = ROUNDS) -> Wavelet:
    """The filter spans `half_length` dominant periods to each side. A wavelet that was given changes only in scale."""
    if not wavelet.samples.any():
        return wavelet
    scene, shots, start = surface.scene, surface.wanted.select(surface.wanted.fullest(TRIAL_SHOTS)), wavelet
    half = round(half_length * scene.period / shots.dt) if job.settings.wavelet is None else 0
    lags = np.arange(-half, half + 1)
    weight = scene.where_multiples_can_be(shots) * shots.backend.upload(shots.live[..., None])
    for _ in range(rounds):
        multiples = surface.multiples(wavelet, shots)(shots)
        # Fitted to what is left, the filter stays near one at frequencies about which the data say little.
        left, term = shots.traces - multiples, Term.in_time(multiples, lags)
        (taps,) = matching_filters(shots.backend, left, [term], weight, knee=KNEE)
        before, wavelet = wavelet, _divided(wavelet, taps + (lags == 0), start)
        if np.linalg.norm(wavelet.samples - before.samples) <= SETTLED * np.linalg.norm(wavelet.samples):
            break
    return wavelet
