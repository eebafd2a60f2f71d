"""Original EPSI: a few events a trace at a time, in a window that grows. van Groenestijn and Verschuur (2009)."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.methods.inversion import Inversion
from gpu_epsi.methods.robust import target_residual


def _keep_events(inversion: Inversion, gradient: Array, size: Array, last: Array, events: int) -> None:
    """Zero all but the largest peaks of each trace before the sample `last`."""
    xp = inversion.backend.xp
    xp.abs(gradient, out=size)
    size[1:-1] *= (size[1:-1] >= size[:-2]) & (size[1:-1] > size[2:])
    size *= xp.arange(len(size), dtype=np.int32)[:, None, None] < last
    chosen = size < 0
    for _ in range(events):
        largest = size >= xp.maximum(size.max(axis=0), 1e-30)
        chosen |= largest
        size *= ~largest
    gradient *= chosen


def solve(inversion: Inversion, iterations: int, events: int, opening: float) -> None:
    """The window covers the whole record after the share `opening` of the iterations."""
    backend, analysis, lasso = inversion.backend, inversion.problem.analysis, inversion.lasso
    update = inversion.convolution.spectra.new_cube()
    change = inversion.convolution.spectra.new_cube()
    # The first window ends before the first multiple, so that it holds primaries alone.
    start = analysis.first + inversion.problem.line.section(analysis.first, 0).min() + analysis.period
    inversion.calibrate()
    lasso.refresh()
    for iteration in range(iterations):
        last = start + (analysis.sampling.samples - start) * min(1.0, iteration / max(opening * iterations, 1))
        inversion.convolution.adjoint(lasso.residual, update)
        _keep_events(inversion, update, change, backend.upload(last, np.int32), events)
        inversion.convolution.forward(update, change)
        energy = backend.dot(change, change)
        if energy > 0:
            backend.combine(backend.dot(change, lasso.residual) / energy, update, 1, inversion.model)
        inversion.update_wavelet()
        inversion.job.record("epsi", 1, inversion.residual)
        if inversion.residual <= target_residual(inversion):
            break
