"""Large copies between the host and the card, through two pinned buffers that are allocated once."""

from typing import Any

import numpy as np

from gpu_epsi.backends.interface import STAGING_BYTES, CupyArray


class Transfers:
    """Uploads have a stream of their own, so that another thread can make them while kernels run."""

    def __init__(self, cupy: Any) -> None:
        self._stream = cupy.cuda.Stream(non_blocking=True)
        self._up, self._down = (
            np.frombuffer(cupy.cuda.alloc_pinned_memory(STAGING_BYTES), np.uint8, STAGING_BYTES) for _ in range(2)
        )

    @staticmethod
    def _parts(
        device: CupyArray, host: np.ndarray, buffer: np.ndarray
    ) -> list[tuple[CupyArray, np.ndarray, np.ndarray]]:
        device, host, pinned = device.reshape(-1), host.reshape(-1), buffer.view(host.dtype)
        spans = [slice(start, start + len(pinned)) for start in range(0, len(host), len(pinned))]
        return [(device[span], host[span], pinned[: len(host[span])]) for span in spans]

    def send(self, array: np.ndarray, out: CupyArray) -> None:
        for device, host, pinned in self._parts(out, array, self._up):
            pinned[...] = host
            device.set(pinned, stream=self._stream)
            self._stream.synchronize()

    def fetch(self, array: CupyArray) -> np.ndarray:
        out = np.empty(array.shape, array.dtype)
        for device, host, pinned in self._parts(array, out, self._down):
            host[...] = device.get(out=pinned)
        return out
