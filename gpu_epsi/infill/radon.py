"""Missing traces by a sparse hyperbolic Radon inversion of each midpoint gather.

Guitton (2005), Multidimensional seismic noise attenuation.
"""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.infill.stations import gap_of
from gpu_epsi.operators.radon import HyperbolicRadon
from gpu_epsi.solvers.smooth import lbfgs, sparse_misfit
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.line import Patch, Stations, at_midpoints
from gpu_epsi.wavefield.water import Water

ITERATIONS = 30
DECAY = 1.0  # undoes the crowding of samples on a hyperbola
FITTED_OFFSETS = 6  # events are hyperbolic only near the gap
SLOWNESSES = np.linspace(1450.0**-2, 3500.0**-2, 16) ** 0.5
SPARSITY, SPIKE = 2e-2, 2e-2  # Cauchy's weight and scale, as fractions of the data's peak
LINE_SPARSITY, LINE_SPIKE = 5e-3, 5e-3  # the same for raw gathers, after a gain
FASTEST = 3500.0  # m/s
RESOLUTION, MOST_SLOWNESSES = 0.5, 48  # dominant periods between hyperbolas at the farthest offset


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


def radon_filled(like: Gathers, data: Array, known: np.ndarray, offsets: np.ndarray, water: Water, band: Band) -> Array:
    """Midpoint gathers `data[offset, time, gather]`, with new traces where `known[offset, gather]` is false."""
    backend, floor = like.backend, float(water.floor.min())
    spread = np.hypot(floor, offsets.max() / water.velocity) - np.hypot(floor, offsets.max() / FASTEST)
    count = int(np.clip(spread / (RESOLUTION * band.period), len(SLOWNESSES), MOST_SLOWNESSES))
    slownesses = np.linspace((0.97 * water.velocity) ** -2, FASTEST**-2, count) ** 0.5
    radon = HyperbolicRadon(backend, np.outer(offsets / like.dt, slownesses), data.shape[1])
    # Amplitudes fall with time, and the penalty must not take the late events for noise.
    gain = backend.constant((like.time[:, None] + floor) ** (1.0 if water.point_source else 0.5))
    recorded, out = backend.upload(known[:, None]), backend.zeros(data.shape)
    peak = backend.magnitudes(data * gain * recorded)[1] or 1.0

    def fill(gathers: slice) -> None:
        own, weight = data[..., gathers] * (gain / peak), recorded[..., gathers]
        objective = sparse_misfit(backend, radon, own, weight, LINE_SPARSITY**2, LINE_SPIKE)
        fitted = backend.zeros(own.shape)
        radon.forward(lbfgs(backend, objective, backend.zeros((count, *own.shape[1:])), ITERATIONS), fitted)
        out[..., gathers] = backend.xp.where(weight > 0, data[..., gathers], fitted * (peak / gain))

    backend.for_each(backend.batches(data.shape[2], data.shape[0] * data.shape[1] // 2), fill)
    return out


def gap_by_radon(near: Gathers, wanted: np.ndarray, water: Water, band: Band) -> Array:
    """As `moveout.fill_gap`."""
    backend, offsets = near.backend, np.r_[wanted, near.offsets]
    data = backend.zeros((len(offsets), len(near.time), len(near.live)))
    data[len(wanted) :] = near.traces.transpose(1, 2, 0)
    known = np.broadcast_to(np.arange(len(offsets))[:, None] >= len(wanted), (len(offsets), len(near.live)))
    return radon_filled(near, data, known, offsets, water, band)[: len(wanted)].transpose(2, 0, 1)
