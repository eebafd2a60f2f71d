"""The near gap by a sparse hyperbolic Radon inversion of each midpoint gather.

Guitton (2005), Multidimensional seismic noise attenuation.
"""

import numpy as np

from gpu_epsi.infill.stations import gap_of
from gpu_epsi.operators.radon import HyperbolicRadon
from gpu_epsi.solvers.smooth import lbfgs, sparse_misfit
from gpu_epsi.wavefield.line import Patch, Stations, at_midpoints

ITERATIONS = 30
DECAY = 1.0  # undoes the crowding of samples on a hyperbola
FITTED_OFFSETS = 6  # events are hyperbolic only near the gap
SLOWNESSES = np.linspace(1450.0**-2, 3500.0**-2, 16) ** 0.5
SPARSITY, SPIKE = 2e-2, 2e-2  # Cauchy's weight and scale, as fractions of the data's peak


def gap_patch(line: Stations) -> Patch:
    """`line` is filled."""
    backend, nearest = line.backend, int(np.abs(line.offsets[line.known]).min())
    offsets = np.arange(min(nearest + FITTED_OFFSETS, line.reach + 1))
    count = len(line.section(line.known, 0))
    sections = (at_midpoints(backend, line.section(line.data, x), x, 0, count) for x in offsets.tolist())
    data = backend.xp.stack([backend.transposed(section) for section in sections])
    radon = HyperbolicRadon(backend, np.outer(offsets * line.dx / line.dt, SLOWNESSES), line.data.shape[2], DECAY)
    recorded = backend.upload((offsets >= nearest)[:, None, None])
    peak = backend.magnitudes(data)[1] or 1.0
    objective = sparse_misfit(backend, radon, data, recorded, (SPARSITY * peak) ** 2, SPIKE * peak)
    model = lbfgs(backend, objective, backend.zeros((len(SLOWNESSES), *data.shape[1:])), ITERATIONS)
    fitted = backend.zeros(data.shape)
    radon.forward(model, fitted)
    return gap_of(
        line,
        (
            (
                offset,
                at_midpoints(backend, backend.transposed(gather), 0, offset, len(line.section(line.known, offset))),
            )
            for offset, gather in enumerate(fitted[:nearest])
        ),
    )
