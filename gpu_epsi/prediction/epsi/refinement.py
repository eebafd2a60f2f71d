"""Fold into the wavelet the short filter on its multiples that leaves the sparsest primaries.

A Lasso fits the wavelet by least squares, which is biased where primaries and multiples overlap. A filter on the
multiples alone would mend only their first order; each higher one holds the wavelet's error once more.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.prediction.epsi.sparsity import sparsest_filter
from gpu_epsi.subtraction.matching import Term, applied
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.measures import evenly
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.state import State
from gpu_epsi.wavefield.surface import Surface
from gpu_epsi.wavefield.wavelet import Wavelet

TRIAL_SHOTS = 6
ROUNDS = 3
FITTED_SAMPLES, REWEIGHTINGS = 50_000, 10
POLISH = 0.5  # dominant periods to each side of a filter that is applied only once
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


def _trial_shots(surface: Surface) -> Gathers:
    return surface.wanted.select(surface.wanted.fullest(TRIAL_SHOTS))


def _needed_filter(shots: Gathers, multiples: Array, scene: Scene, lags: np.ndarray, job: Job) -> np.ndarray:
    backend, live = shots.backend, np.flatnonzero(shots.live)
    rows = backend.index(live[evenly(len(live), max(1, FITTED_SAMPLES // shots.samples))])
    volumes = shots.traces, multiples, scene.where_multiples_can_be(shots)
    data, multiples, weight = (volume.reshape(-1, shots.samples)[rows] for volume in volumes)
    return sparsest_filter(backend, data, multiples, weight, lags, REWEIGHTINGS, job.logbook.overlaps)


def _lags(half_length: float, surface: Surface) -> np.ndarray:
    half = round(half_length * surface.scene.period / surface.wanted.dt)
    return np.arange(-half, half + 1)


def refined(surface: Surface, wavelet: Wavelet, job: Job, half_length: float, rounds: int = ROUNDS) -> Wavelet:
    """The filter spans `half_length` dominant periods to each side. A wavelet that was given changes only in scale."""
    if job.settings.hold_wavelet or not wavelet.samples.any():
        return wavelet
    shots, start = _trial_shots(surface), wavelet
    lags = _lags(half_length if job.settings.wavelet is None else 0, surface)
    for _ in range(rounds):
        taps = _needed_filter(shots, surface.multiples(wavelet, shots)(shots), surface.scene, lags, job)
        before, wavelet = wavelet, _divided(wavelet, taps, start)
        if np.linalg.norm(wavelet.samples - before.samples) <= SETTLED * np.linalg.norm(wavelet.samples):
            break
    return wavelet


def polished(state: State, job: Job) -> Iterator[State]:
    """The multiples of a sparse response have the same bias. They have no linear solve, so they take the filter."""
    if (
        not state.by_sparse_response
        or not (sparse := state.multiples)
        or not job.settings.polish
        or job.settings.hold_wavelet
    ):
        return
    shots, lags = _trial_shots(state.surface), _lags(POLISH, state.surface)
    taps = _needed_filter(shots, sparse(shots), state.surface.scene, lags, job)
    yield replace(state, multiples=lambda gathers: applied(job.backend, Term.in_time(sparse(gathers), lags), taps))
