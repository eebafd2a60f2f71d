"""Hyperbolic Radon inversions: a robust velocity stack, and a sparse one that fills the near gap.

Guitton and Symes (2003), Robust inversion of seismic data using the Huber norm.
"""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.methods.fill import at_midpoints, mirror_filled
from gpu_epsi.methods.line import Line
from gpu_epsi.operators.radon import HyperbolicRadon
from gpu_epsi.solvers.smooth import Objective, cauchy, huber, lbfgs

ITERATIONS = 30
DECAY = 1.0  # undoes the crowding of samples on a hyperbola
FITTED_OFFSETS = 6  # events are hyperbolic only near the gap
SLOWNESSES = np.linspace(1450.0**-2, 3500.0**-2, 16) ** 0.5
SPARSITY, SPIKE = 2e-2, 2e-2  # Cauchy's weight and scale, as fractions of the data's peak


def velocity_stack(backend: Backend, radon: HyperbolicRadon, data: Array, threshold: float | None = None) -> Array:
    """The model that fits `data` under the Huber misfit, which leaves bursts and bad traces in the residual."""
    threshold = threshold or backend.magnitudes(data)[1] / 100 or 1.0

    def objective(model: Array) -> tuple[float, Array]:
        value, slope = huber(backend, radon.forward(model) - data, threshold)
        return value, radon.adjoint(slope)

    return lbfgs(backend, objective, 0 * radon.adjoint(data), ITERATIONS)


def sparse_objective(backend: Backend, radon: HyperbolicRadon, data: Array, recorded: Array) -> Objective:
    peak = backend.magnitudes(data)[1] or 1.0

    def objective(model: Array) -> tuple[float, Array]:
        residual = recorded * (radon.forward(model) - data)
        penalty, slope = cauchy(backend, model, SPIKE * peak)
        weight = (SPARSITY * peak) ** 2
        return backend.dot(residual, residual) + weight * penalty, 2 * radon.adjoint(residual) + weight * slope

    return objective


def fill_gap(backend: Backend, line: Line) -> None:
    """Replace the near gap of a filled line."""
    nearest = int(np.abs(line.offsets[line.known]).min())
    offsets = np.arange(min(nearest + FITTED_OFFSETS, line.reach + 1))
    count = len(line.section(line.known, 0))
    gathers = np.stack(
        [at_midpoints(line.section(line.data, offset), offset, 0, count).T for offset in offsets.tolist()]
    )
    radon = HyperbolicRadon(backend, np.outer(offsets * line.dx / line.dt, SLOWNESSES), line.data.shape[2], DECAY)
    data = backend.upload(gathers)
    recorded = backend.upload((offsets >= nearest)[:, None, None])
    model = lbfgs(backend, sparse_objective(backend, radon, data, recorded), 0 * radon.adjoint(data), ITERATIONS)
    for offset, gather in enumerate(backend.download(radon.forward(model))[:nearest]):
        section = line.section(line.data, offset)
        section[...] = at_midpoints(gather.T, 0, offset, len(section))
    mirror_filled(line, range(nearest))
