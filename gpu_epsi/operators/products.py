"""How two wavefields combine at each frequency: a sum over the surface stations between them."""

from typing import Protocol

import scipy.fft

from gpu_epsi.backends.interface import Array, Backend

Block = tuple[slice, slice]
SLAB_COPIES = 8  # temporaries of its size that work on a slab may make
SMALLEST_BLOCK = 16  # narrower GEMMs save flops but not time


def slabs(backend: Backend, spectrum: Array) -> list[slice]:
    """Runs of frequencies small enough to copy."""
    return backend.batches(len(spectrum), SLAB_COPIES * spectrum[0].size)


class Product(Protocol):
    factorises: bool  # in order to divide, which makes a trial dear

    def multiply(self, a: Array, b: Array, out: Array, adjoint: str = "", alpha: float = 1, beta: float = 0) -> None:
        """As `Backend.matmul`."""

    def divide(self, numerator: Array, denominator: Array) -> None:
        """As `Backend.divide`."""

    def zero_offset(self, spectrum: Array) -> Array:
        """A view `[frequency, station]` of the entries where the identity is one."""

    def near_blocks(self, stations: int, reach: int) -> list[Block]:
        """Row blocks and their columns that together cover all offsets of up to `reach` stations."""


class MatrixProduct:
    """Any earth: wavefields are `[frequency, shot, receiver]`, and the sum is a matrix product."""

    factorises = True

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def multiply(self, a: Array, b: Array, out: Array, adjoint: str = "", alpha: float = 1, beta: float = 0) -> None:
        self._backend.matmul(a, b, out, adjoint, alpha, beta)

    def divide(self, numerator: Array, denominator: Array) -> None:
        self._backend.divide(numerator, denominator)

    def zero_offset(self, spectrum: Array) -> Array:
        return spectrum.reshape(len(spectrum), -1)[:, :: spectrum.shape[1] + 1]

    def near_blocks(self, stations: int, reach: int) -> list[Block]:
        height = max(SMALLEST_BLOCK, reach)
        return [
            (slice(top, top + height), slice(max(top - reach, 0), top + height + reach))
            for top in range(0, stations, height)
        ]


class FlatProduct:
    """A layered earth: wavefields are `[frequency, offset, 1]` about zero offset, and the sum is a convolution."""

    factorises = False

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def _wavenumbers(self, field: Array, padding: float) -> Array:
        count, centre = field.shape[1], field.shape[1] // 2
        padded = self._backend.zeros((len(field), scipy.fft.next_fast_len(int(padding * count) + 1), 1), field.dtype)
        padded[:, : count - centre] = field[:, centre:]
        padded[:, padded.shape[1] - centre :] = field[:, :centre]
        return self._backend.fft2(padded, (1, 2))

    def _offsets(self, spectrum: Array, count: int, power: float) -> Array:
        """`power` undoes the unitary transforms' factor, which a product holds twice and a quotient not at all."""
        field = self._backend.fft2(spectrum, (1, 2), inverse=True)
        centre = count // 2
        length = field.shape[1]
        return (
            self._backend.xp.concatenate([field[:, length - centre :], field[:, : count - centre]], axis=1)
            * length**power
        )

    def multiply(self, a: Array, b: Array, out: Array, adjoint: str = "", alpha: float = 1, beta: float = 0) -> None:
        a, b = self._wavenumbers(a, 1.5), self._wavenumbers(b, 1.5)  # what wraps round then misses the spread
        product = (a.conj() if adjoint == "a" else a) * (b.conj() if adjoint == "b" else b)
        out[...] = alpha * self._offsets(product, out.shape[1], 0.5) + (beta * out if beta else 0)

    def divide(self, numerator: Array, denominator: Array) -> None:
        quotient = self._wavenumbers(numerator, 2) / self._wavenumbers(denominator, 2)
        numerator[...] = self._offsets(quotient, numerator.shape[1], -0.5)

    def zero_offset(self, spectrum: Array) -> Array:
        return spectrum[:, spectrum.shape[1] // 2]

    def near_blocks(self, stations: int, reach: int) -> list[Block]:
        return [(slice(None), slice(None))]
