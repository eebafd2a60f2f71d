"""Original EPSI: a few events a trace at a time, in a window that grows. van Groenestijn and Verschuur (2009)."""

from collections.abc import Iterator

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.prediction.epsi.robust import target_residual
from gpu_epsi.prediction.epsi.traits import measure
from gpu_epsi.progress import Stop
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.state import State

STEPS, EVENTS, OPENING = 80, 3, 0.5


def _keep_events(backend: Backend, gradient: Array, last: Array, events: int) -> None:
    """Zero all but the largest peaks of each trace before the sample `last`."""
    xp = backend.xp
    samples = xp.arange(len(gradient), dtype=np.int32)[:, None, None]

    def keep(shots: slice) -> None:
        size = abs(gradient[:, shots])
        size[1:-1] *= (size[1:-1] >= size[:-2]) & (size[1:-1] > size[2:])
        size *= samples < last[shots]
        chosen = size < 0
        for _ in range(events):
            largest = size >= xp.maximum(size.max(axis=0), 1e-30)
            chosen |= largest
            size *= ~largest
        gradient[:, shots] *= chosen

    backend.for_each(backend.batches(len(last), 4 * gradient[:, 0].size), keep)


def solve(inversion: Inversion, iterations: int, events: int, opening: float) -> None:
    """The window covers the whole record after the share `opening` of the iterations."""
    backend, traits, lasso = inversion.backend, inversion.traits, inversion.lasso
    update = inversion.convolution.spectra.new_cube()
    change = inversion.convolution.spectra.new_cube()
    # The first window ends before the first multiple, so that it holds primaries alone.
    start = traits.first + traits.first.min() + traits.period
    if inversion.wavelet.any():
        inversion.set_wavelet(inversion.wavelet)
    else:
        inversion.calibrate()
    inversion.logbook.stop_reason = Stop.ITERATIONS
    lasso.refresh()
    for iteration in range(iterations):
        last = start + (traits.sampling.samples - start) * min(1.0, iteration / max(opening * iterations, 1))
        inversion.convolution.adjoint(lasso.residual, update)
        _keep_events(backend, update, backend.upload(last, np.int32), events)
        inversion.convolution.forward(update, change)
        energy = backend.dot(change, change)
        if energy > 0:
            backend.combine(backend.dot(change, lasso.residual) / energy, update, 1, inversion.model)
        inversion.update_wavelet()
        inversion.logbook.record("epsi", 1, inversion.residual, backend.magnitudes(inversion.model)[0])
        if inversion.residual <= target_residual(inversion):
            inversion.logbook.stop_reason = Stop.SIGMA
            break


def updates(state: State, job: Job) -> Iterator[State]:
    square = next(state.surface.parts()).square()
    inversion = Inversion(square, measure(square, job.settings), job)
    if job.settings.hold_wavelet and state.wavelet:
        inversion.start_with(state.wavelet)
    solve(inversion, job.budget(STEPS), EVENTS, OPENING)
    yield inversion.state(state)
