"""The projected-gradient step on the device. It allocates nothing and waits for the host once."""

from typing import Any

import numpy as np

from gpu_epsi.backends.cuda.kernels import MOST_BLOCKS, Kernels, blocks_for
from gpu_epsi.backends.interface import Array, StepSums

NEWTON_PASSES = 16  # a cold search on seismic data takes about 10 and a warm one about 5; the rest return at once


class Sums:
    """Where kernels leave one sum a block, and the one transfer that brings their totals to the host."""

    def __init__(self, cupy: Any, launch: Kernels) -> None:
        self._launch = launch
        self.partials = cupy.zeros((3, MOST_BLOCKS), dtype=np.float64)
        self._totals = cupy.zeros((4,), dtype=np.float64)

    def fetch(self, blocks: int, move_blocks: int = 0) -> list[float]:
        self._launch("totals", 1, self.partials, blocks, move_blocks, self._totals)
        return self._totals.get().tolist()


class CudaStepper:
    def __init__(self, cupy: Any, launch: Kernels, size: int) -> None:
        self._launch, self._size, self._blocks = launch, size, blocks_for(size)
        self._sums = Sums(cupy, launch)
        self._search = cupy.zeros((5,), dtype=np.float64)

    def project(self, model: Array, gradient: Array, step: float, radius: float) -> None:
        launch = self._launch
        trial = (model, gradient, step, self._size)
        partials = self._sums.partials
        launch("start_threshold", 1, self._search, step, radius)
        for _ in range(NEWTON_PASSES):
            launch("sum_above", self._blocks, *trial, self._search, partials)
            launch("update_threshold", 1, self._search, partials, self._blocks, radius)
        launch("finish_threshold", 1, *trial, self._search, radius)
        launch("shrink", self._blocks, *trial, self._search, partials)

    def advance(self, residual: Array, change: Array) -> StepSums:
        blocks = blocks_for(residual.size)
        self._launch("advance", blocks, residual, change, residual.size, self._sums.partials)
        slope, change_energy, move_energy, _ = self._sums.fetch(blocks, self._blocks)
        return StepSums(move_energy, slope, change_energy)
