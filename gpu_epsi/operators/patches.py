"""Overlapping patches of an axis, which are so short that their Fourier transforms are products."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array


def real_pairs(matrix: np.ndarray) -> np.ndarray:
    """With each complex column as two real ones, so that real traces need no complex product."""
    return np.ascontiguousarray(matrix).view(float)


class Patches(NamedTuple):
    """Patches that overlap by half, from half of one before the first cell to beyond the last."""

    length: int
    half: int

    @property
    def cells(self) -> np.ndarray:
        """`[patch, cell]`."""
        return np.arange(-self.half, self.length, self.half)[:, None] + np.arange(2 * self.half)

    @property
    def mirrored(self) -> np.ndarray:
        last = self.length - 1
        return np.asarray(np.abs((self.cells + last) % max(2 * last, 1) - last))

    def frequencies(self, top: float) -> np.ndarray:
        """Up to `top` cycles a cell; but neither zero nor Nyquist, where traces hold nothing."""
        return np.arange(1, min(self.half, int(2 * top * self.half) + 2)) / (2 * self.half)

    def waves(self, cycles: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """`[cell, wave]`, with so many `cycles` a cell, under a taper whose squares add up to one."""
        places = np.arange(2 * self.half)[:, None] + shift
        return np.asarray(
            np.sin(np.pi / 2 * (places + 0.5) / self.half).clip(0) * np.exp(-2j * np.pi * places * cycles)
        )

    def joined(self, patches: Array, axis: int) -> Array:
        """The sum of patches `[..., patch, cell, ...]`, whose first index is this axis."""
        before = (slice(None),) * axis
        out = patches[*before, :-1, self.half :] + patches[*before, 1:, : self.half]
        return out.reshape(*out.shape[:axis], -1, *out.shape[axis + 2 :])[*before, : self.length]
