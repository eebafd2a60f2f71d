"""Real FFTs along the first axis by cuFFT plans of our own. The kernels that pad and crop also transpose."""

from typing import Any

import numpy as np

from gpu_epsi.backends.cuda.kernels import Kernels, blocks_for
from gpu_epsi.backends.interface import Array

BLOCK_ELEMENTS = 1 << 24  # traces go through in blocks, which bounds the work space and keeps cuFFT's sizes in 32 bits


class CudaFourier:
    """It owns its plans and their work areas, which are freed with it."""

    def __init__(self, cupy: Any, cufft: Any, launch: Kernels, padded: int, traces: int, real: type) -> None:
        self._cufft, self._launch, self._padded = cufft, launch, padded
        blocks, bins = -(-padded * traces // BLOCK_ELEMENTS), padded // 2 + 1
        width = -(-traces // blocks)
        self._spans = [(traces, start, min(width, traces - start), width) for start in range(0, traces, width)]
        self._times = cupy.zeros((width, padded), dtype=real)
        self._spectra = cupy.zeros((width, bins), dtype=np.result_type(real, np.complex64))
        there, back = (cufft.CUFFT_D2Z, cufft.CUFFT_Z2D) if real is np.float64 else (cufft.CUFFT_R2C, cufft.CUFFT_C2R)
        self._to_spectra = cufft.PlanNd((padded,), (padded,), 1, padded, (bins,), 1, bins, there, width, "C", 0, bins)
        self._to_times = cufft.PlanNd((padded,), (bins,), 1, bins, (padded,), 1, padded, back, width, "C", 0, padded)

    def forward(self, traces: Array, out: Array, scale: Array, gain: Array) -> None:
        blocks = blocks_for(self._times.size)
        for span in self._spans:
            self._launch("pad", blocks, traces, gain, len(traces), self._times, self._padded, *span)
            self._to_spectra.fft(self._times, self._spectra, self._cufft.CUFFT_FORWARD)
            self._launch("keep_band", blocks, self._spectra, self._spectra.shape[1], scale, out, len(out), *span)

    def inverse(self, spectrum: Array, out: Array, scale: Array, gain: Array, first: Array) -> None:
        """The transform destroys its input, which is only ever our own block."""
        blocks = blocks_for(self._times.size)
        for span in self._spans:
            self._launch("expand_band", blocks, spectrum, scale, len(spectrum), self._spectra, self._padded, *span)
            self._to_times.fft(self._spectra, self._times, self._cufft.CUFFT_INVERSE)
            self._launch("crop_and_mute", blocks, self._times, self._padded, gain, first, out, len(out), *span)
