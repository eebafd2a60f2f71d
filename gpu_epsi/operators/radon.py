"""The hyperbolic Radon transform, as a sparse matrix that many midpoint gathers share."""

import numpy as np
import scipy.sparse

from gpu_epsi.backends.interface import Array, Backend


class HyperbolicRadon:
    """`model[slowness, tau, gather]` to `data[offset, time, gather]`; `moveout[offset, slowness]` is in samples."""

    def __init__(self, backend: Backend, moveout: np.ndarray, samples: int, decay: float = 0.0) -> None:
        """Amplitudes fall along a hyperbola as (tau / t) to the power `decay`."""
        offset, slowness, tau = np.indices((*moveout.shape, samples)).reshape(3, -1)
        time = np.hypot(tau, moveout[offset, slowness])
        inside = time < samples - 1
        below = time[inside].astype(int)
        rows = offset[inside] * samples + below
        columns = (slowness * samples + tau)[inside]
        share = time[inside] - below
        entries = (
            np.concatenate([1 - share, share]) * np.tile(((tau + 1) / (time + 1))[inside] ** decay, 2),
            (np.concatenate([rows, rows + 1]), np.tile(columns, 2)),
        )
        matrix = scipy.sparse.coo_matrix(entries, shape=tuple(samples * count for count in moveout.shape))
        self._forward = backend.sparse(matrix)
        self._adjoint = backend.sparse(matrix.T)

    def forward(self, model: Array, out: Array) -> None:
        out[...] = (self._forward @ model.reshape(-1, model.shape[2])).reshape(out.shape)

    def adjoint(self, data: Array, out: Array) -> None:
        out[...] = (self._adjoint @ data.reshape(-1, data.shape[2])).reshape(out.shape)
