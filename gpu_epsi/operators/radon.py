"""The hyperbolic Radon transform, as a sparse matrix that many midpoint gathers share."""

import numpy as np
import scipy.sparse

from gpu_epsi.backends.interface import Array, Backend


class HyperbolicRadon:
    """`model[slowness, tau, gather]` to `data[offset, time, gather]`; `moveout[offset, slowness]` is in samples."""

    def __init__(
        self, backend: Backend, moveout: np.ndarray, samples: int, decay: float = 0.0, start: float = 0.0
    ) -> None:
        """Amplitudes fall along a hyperbola as (tau / t) to the power `decay`. The first sample lies at `start`."""
        (offsets, slownesses), tau = moveout.shape, np.arange(samples)[:, None] + start
        weights: np.ndarray = np.empty((slownesses, samples, offsets, 2), backend.real)
        places = np.empty(weights.shape, np.int32 if weights.size < 2**31 else np.int64)
        for slowness in range(slownesses):  # one at a time, since the indices of them all would dwarf the matrix
            time = np.hypot(tau, moveout[:, slowness])
            below, share = np.divmod(time - start, 1)
            size = (below < samples - 1) * (tau >= 0) * ((np.abs(tau) + 1) / (time + 1)) ** decay
            weights[slowness] = np.stack([size * (1 - share), size * share], axis=2)
            places[slowness] = (below.clip(0, samples - 2) + samples * np.arange(offsets))[..., None] + np.arange(2)
        rows = np.arange(0, weights.size + 1, 2 * offsets, dtype=places.dtype)
        matrix = scipy.sparse.csr_matrix(
            (weights.ravel(), places.ravel(), rows), (slownesses * samples, offsets * samples)
        )
        matrix.eliminate_zeros()
        self._forward, self._adjoint = backend.sparse(matrix.T), backend.sparse(matrix)

    def forward(self, model: Array, out: Array) -> None:
        out[...] = (self._forward @ model.reshape(-1, model.shape[2])).reshape(out.shape)

    def adjoint(self, data: Array, out: Array) -> None:
        out[...] = (self._adjoint @ data.reshape(-1, data.shape[2])).reshape(out.shape)
