"""The scattering model of a near-offset gap. Lin (2015), chapter 4.

With F = (q I - D') G from the recorded data D', and o keeping the gap: U1 = o F, U2 = o (F - U1 G) and so on.
With n terms the predicted data are F - U(n-1) G. The gap is a narrow band, held and multiplied as small blocks.
"""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.convolution import Convolution
from gpu_epsi.operators.products import Product

Band = list[Array]


class Gap:
    """Products with a band U. Each sums over the surface, so U is weighted by the operator's taper."""

    def __init__(self, backend: Backend, product: Product, mask: np.ndarray, reach: int, taper: np.ndarray) -> None:
        self._backend, self._product = backend, product
        self._blocks = product.near_blocks(len(mask), reach)
        self._masks = [backend.upload(mask[block]) for block in self._blocks]
        self._tapers = [backend.upload((mask * taper)[block]) for block in self._blocks]

    def take(self, field: Array) -> Band:
        return [field[:, rows, columns] * mask for (rows, columns), mask in zip(self._blocks, self._masks)]

    def add(self, band: Band, out: Array, factor: float = 1) -> None:
        for (rows, columns), block in zip(self._blocks, band):
            out[:, rows, columns] += factor * block

    def scale(self, field: Array, factor: float) -> None:
        """Only in the gap."""
        for (rows, columns), mask in zip(self._blocks, self._masks):
            field[:, rows, columns] *= 1 + (factor - 1) * mask

    def take_product(self, field: Array, response: Array) -> Band:
        """o (D G), for a whole field D that holds its taper."""
        result = [self._backend.zeros((len(field), *mask.shape), field.dtype) for mask in self._masks]
        for (rows, columns), mask, out in zip(self._blocks, self._masks, result):
            self._product.multiply(field[:, rows], response[:, :, columns], out)
            out *= mask
        return result

    def subtract_product(self, band: Band, response: Array, out: Array) -> None:
        """out -= U G."""
        for (rows, columns), taper, block in zip(self._blocks, self._tapers, band):
            self._product.multiply(block * taper, response[:, columns], out[:, rows], alpha=-1, beta=1)

    def near_product(self, band: Band, response: Array) -> Band:
        """o (U G)."""
        result = [self._backend.xp.empty_like(block) for block in band]
        for (_, columns), taper, mask, block, out in zip(self._blocks, self._tapers, self._masks, band, result):
            self._product.multiply(block * taper, response[:, columns, columns], out)
            out *= mask
        return result

    def correlation(self, field: Array | Band, response: Array) -> Band:
        """The adjoint of U G, or of o (U G) for a band, with respect to U."""
        result = [self._backend.zeros((len(response), *mask.shape), response.dtype) for mask in self._masks]
        for i, ((rows, columns), taper, out) in enumerate(zip(self._blocks, self._tapers, result)):
            factors = (
                (field[i], response[:, columns, columns])
                if isinstance(field, list)
                else (field[:, rows], response[:, columns])
            )
            self._product.multiply(*factors, out, "b")
            out *= taper
        return result

    def subtract_adjoint(self, band: Band, field: Array | Band, out: Array) -> None:
        """The adjoint of -U G, or of -o (U G) for a band, with respect to G, added to `out`."""
        for i, ((rows, columns), taper, block) in enumerate(zip(self._blocks, self._tapers, band)):
            right, into = (
                (field[i], out[:, columns, columns]) if isinstance(field, list) else (field[:, rows], out[:, columns])
            )
            self._product.multiply(block * taper, right, into, "a", alpha=-1, beta=1)


def _minus(a: Band, b: Band) -> Band:
    return [x - y for x, y in zip(a, b)]


class Scattering:
    """The prediction, linearised about a response. The convolution's data must be zero in the gap.

    With `jacobian` it is the exact derivative. Without, only the G on the right of each product is frozen, and the
    operator gives the prediction itself at that response. `gap_weight` scales the result in the gap.
    """

    def __init__(self, convolution: Convolution, gap: Gap, gap_weight: float, response: Array, terms: int = 3) -> None:
        self._convolution, self._gap, self._gap_weight = convolution, gap, gap_weight
        self.jacobian = False
        self._frozen = convolution.spectra.forward(response, scale=convolution.obliquity)
        self._fills = [gap.take_product(convolution.downgoing.field, self._frozen)]  # U1 to U(n-1)
        for _ in range(terms - 2):
            self._fills.append(_minus(self._fills[0], gap.near_product(self._fills[-1], self._frozen)))
        self.missing = self._fills[-1]

    def forward(self, model: Array, out: Array) -> None:
        convolution, gap = self._convolution, self._gap
        change = convolution.transform_model(model)
        field = convolution.data_spectrum
        convolution.multiply()
        fill = first = gap.take(field)
        for frozen in self._fills[:-1]:
            fill = _minus(first, gap.near_product(fill, self._frozen))
            if self.jacobian:
                fill = _minus(fill, gap.near_product(frozen, change))
        if self.jacobian:
            gap.subtract_product(self.missing, change, field)
        gap.subtract_product(fill, self._frozen, field)
        gap.scale(field, self._gap_weight)
        convolution.spectra.inverse(field, out, first=convolution.data_first)

    def adjoint(self, data: Array, out: Array) -> None:
        convolution, gap = self._convolution, self._gap
        field = convolution.adjoint_spectra.forward(data, convolution.data_spectrum)
        gap.scale(field, self._gap_weight)
        by_fill = [
            [-block for block in gap.correlation(field, self._frozen)]
        ]  # gradients, from the last U to the first
        for _ in self._fills[:-1]:
            by_fill.append([-block for block in gap.correlation(by_fill[-1], self._frozen)])
        for band in by_fill:
            gap.add(band, field)
        convolution.multiply_adjoint()
        if self.jacobian:
            for band in by_fill:
                gap.add(band, field, -1)
            gap.subtract_adjoint(self.missing, field, convolution.model_spectrum)
            for frozen, band in zip(self._fills[-2::-1], by_fill):
                gap.subtract_adjoint(frozen, band, convolution.model_spectrum)
        convolution.restore_model(out)
