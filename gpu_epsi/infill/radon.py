"""The near gap from a sparse hyperbolic Radon model of the traces beside it."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.radon import HyperbolicRadon
from gpu_epsi.solvers.smooth import lbfgs, sparse_misfit
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene

ITERATIONS = 30
FITTED_OFFSETS = 6  # events are hyperbolas only near the gap
SPARSITY, SPIKE = 5e-3, 5e-3  # Cauchy's weight and scale, as fractions of the data's peak after a gain
FASTEST = 3500.0  # m/s
RESOLUTION = 0.5  # dominant periods between hyperbolas at the farthest offset
SLOWNESSES = (16, 48)  # the fewest and the most


def gap_by_radon(near: Gathers, wanted: np.ndarray, scene: Scene) -> Array:
    """`[gather, wanted, time]`, from complete gathers that share their positive offsets."""
    near = near.near(near.offsets[0, :FITTED_OFFSETS][-1])
    backend, offsets, floor = near.backend, np.r_[wanted, near.offsets[0]], float(scene.under_shots(near).min())
    spread = np.hypot(floor, offsets.max() / scene.velocity) - np.hypot(floor, offsets.max() / FASTEST)
    count = int(np.clip(spread / (RESOLUTION * scene.period), *SLOWNESSES))
    slownesses = np.linspace((0.97 * scene.velocity) ** -2, FASTEST**-2, count) ** 0.5
    radon = HyperbolicRadon(backend, np.outer(offsets / near.dt, slownesses), near.samples)
    # Amplitudes fall with time, and the penalty must not take the late events for noise.
    gain = backend.constant(((near.time[:, None] + floor) / scene.period) ** (1.0 if scene.point_source else 0.5))
    data = backend.zeros((len(offsets), near.samples, len(near)))
    data[len(wanted) :] = near.traces.transpose(1, 2, 0) * gain
    peak, out = backend.magnitudes(data)[1] or 1.0, backend.zeros((len(near), len(wanted), near.samples))
    recorded = backend.upload(np.arange(len(offsets))[:, None, None] >= len(wanted))

    def fill(gathers: slice) -> None:
        own = data[..., gathers] / peak
        objective = sparse_misfit(backend, radon, own, recorded, SPARSITY**2, SPIKE)
        radon.forward(lbfgs(backend, objective, backend.zeros((count, *own.shape[1:])), ITERATIONS), fitted := 0 * own)
        out[gathers] = (fitted[: len(wanted)] * (peak / gain)).transpose(2, 0, 1)

    backend.for_each(backend.batches(len(near), data.shape[0] * data.shape[1] // 2), fill)
    return out
