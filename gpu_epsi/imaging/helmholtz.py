"""The 2D Helmholtz equation, (Laplacian + omega^2 m) u = f, with absorbing boundaries on all sides.

The 9-point stencil is fitted to the local wavenumber, so that waves along the axes and the diagonals have their exact
speed and amplitude (after Stolk, 2016). It stays accurate down to four points a wavelength.
"""

import numpy as np
import scipy.sparse as sparse

from gpu_epsi.backends.loops.triangular import SparseLU

LAYER = 12  # cells of perfectly matched layer
ABSORPTION = 7.0  # e-folds of amplitude through the layer and back, at normal incidence


def _second_derivative(count: int, kh: float) -> sparse.spmatrix:
    """In units of the grid, with the coordinate stretched into the complex plane inside the layer."""

    def stretch(x: np.ndarray) -> np.ndarray:
        inside = np.maximum(np.maximum(LAYER - x, x - (count - 1 - LAYER)), 0) / LAYER
        return 1 - 1.5j * ABSORPTION / (kh * LAYER) * inside**2

    difference = sparse.diags([1.0, -1.0], [0, -1], (count + 1, count))
    return (
        -sparse.diags(1 / stretch(np.arange(count)))
        @ difference.T
        @ sparse.diags(1 / stretch(np.arange(count + 1) - 0.5))
        @ difference
    )


class Helmholtz:
    """Factored once and solved for any number of sources. The model is slowness squared, `[z, x]`.

    `background` fixes the stencil, so that the operator's derivative with respect to m is exactly omega^2.
    """

    def __init__(
        self,
        model: np.ndarray,
        h: float,
        omega: float,
        background: np.ndarray | None = None,
        dtype: type = np.complex64,
    ) -> None:
        kh, kh0 = (
            omega * h * np.sqrt(np.pad(m, LAYER, mode="edge"))
            for m in (model, model if background is None else background)
        )
        axial = 2 - 2 * np.cos(kh0.ravel())
        diagonal = 2 - 2 * np.cos(kh0.ravel() / np.sqrt(2))
        down, across = (_second_derivative(count, float(kh0.min())) for count in kh.shape)
        corners = sparse.diags((2 * diagonal - axial) / diagonal**2) @ sparse.kron(down, across)
        laplacian = sparse.kronsum(across, down) + corners
        amplitude = sparse.diags(np.sinc(kh0.ravel() / np.pi) ** -0.5)
        matrix = amplitude @ (laplacian + sparse.diags(2 - 2 * np.cos(kh.ravel()))) @ amplitude / h**2
        interior = np.arange(kh.size).reshape(kh.shape)[LAYER:-LAYER, LAYER:-LAYER]
        self._factors = SparseLU(matrix.tocsc().astype(dtype), interior.ravel())
        self.bytes = self._factors.bytes

    def solve(self, sources: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """`sources[source, z, x]` to fields of the same shape."""
        return self._factors.solve(sources.reshape(len(sources), -1), adjoint).reshape(sources.shape)
