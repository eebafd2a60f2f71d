"""Iterated surface-related multiple elimination. Berkhout and Verschuur (1997)."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.short_filters import fit_filter, solve_filter
from gpu_epsi.prediction.epsi.traits import Traits, measure
from gpu_epsi.progress import Stop
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.square import Square
from gpu_epsi.wavefield.state import State
from gpu_epsi.wavefield.wavelet import Wavelet

PASSES = 5
DAMPING = 1e-5  # the filter inverts the wavelet, so it needs the weak frequencies
TAPS = (2.0, 3.5)  # dominant periods before and after; a longer filter fits primaries


def iterate(
    square: Square, traits: Traits, job: Job, passes: int, spared: Array | None = None, work: Array | None = None
) -> tuple[Array, Wavelet]:
    """The multiples as a cube. The fit leaves out the primaries `spared`; `work` holds a first estimate of them all."""
    backend, spectra, cube, sampling = square.backend, traits.spectra(square), square.cube, traits.sampling
    trusted, first = backend.upload(square.known), backend.upload(traits.multiple_onsets, np.int32)
    downgoing, energy = traits.downgoing(square), backend.dot(cube, cube) or 1.0
    plain = spectra.undamped()
    before, after = (min(round(periods * traits.period), sampling.samples // 8) for periods in TAPS)
    lags, target = np.arange(-before, after + 1), plain.forward(cube if spared is None else cube - spared)
    primaries, multiples = (cube, spectra.new_cube()) if work is None else (work, work)
    prediction, spectrum = spectra.new_spectrum(), spectra.new_spectrum()
    for _ in range(passes):
        downgoing.product.multiply(downgoing.field, spectra.forward(primaries, spectrum), prediction)
        # Cut the prediction to the record before matching: what lies beyond has no data to match.
        plain.forward(spectra.inverse(prediction, multiples, first=first), prediction)
        inverse = sampling.exponentials(lags) @ fit_filter(
            backend, sampling, lags, (prediction, target), trusted, damping=DAMPING
        )
        primaries = plain.inverse(
            prediction, multiples, backend.upload(inverse), first=first
        )  # one array holds each in turn
        backend.combine(1, cube, -1, primaries)
        job.logbook.record("srme", 1, math.sqrt(backend.dot(primaries, primaries) / energy))
    job.logbook.stop_reason = Stop.ITERATIONS
    backend.combine(1, cube, -1, multiples)
    power = backend.correlate(target, target, trusted).real
    wavelet = solve_filter(sampling, traits.lags, power * np.abs(inverse) ** 2, power * inverse.conj())
    return multiples, Wavelet(wavelet * square.step, int(traits.lags[0]))


def updates(state: State, job: Job) -> Iterator[State]:
    square = next(state.surface.parts()).square()
    traits = measure(square, job.settings)
    job.logbook.derived = traits.derived
    multiples, wavelet = iterate(square, traits, job, job.budget(PASSES, job.share_without_response))
    yield replace(state, wavelet=wavelet, multiples=state.surface.solved(multiples), by_least_squares=True)
