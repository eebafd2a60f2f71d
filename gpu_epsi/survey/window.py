"""A stretch of a line, or one gather, that is solved at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.backends.store import RowStore
from gpu_epsi.errors import EpsiError
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.wavefield.edits import Edits

FEWEST_SAMPLES = 16
LONGEST_DELAY = 20.0  # s, which sound needs to reach the deepest sea floor and come back


@dataclass(frozen=True)
class Window:
    """Traces with their true positions, and which are wanted. It holds no samples:
    each stage reads them when it needs them, and changes none."""

    geometry: Geometry
    reader: Callable[[np.ndarray], np.ndarray]  # from the input's trace indices to their samples, as recorded
    samples: int
    dt: float
    edits: Edits
    wanted: np.ndarray | None = None  # the entries whose multiples will be asked for; the rest only help to predict
    end: float = np.inf  # s after which the records are not needed
    store: RowStore | None = None  # the recorded traces that are on a card already
    numbers: np.ndarray | None = None  # [input's trace, (record, channel)], where those that are not seismic have -1
    planted: Callable[[np.ndarray], Array] | None = None  # from trace indices to what an audit adds, over the peak

    @property
    def peak(self) -> float:
        """A NumPy scalar would carry its precision into the traces."""
        return float(self.geometry.peak.max())

    @property
    def precision(self) -> np.dtype:
        """Of the recorded samples, and so of the solve."""
        return self.reader(self.geometry.trace[:1]).dtype

    @property
    def trusted(self) -> np.ndarray:
        """For each entry: whether predictions and fits may use it."""
        return self.edits.trusted(self.geometry.trace)

    def recorded(self, backend: Backend, indices: np.ndarray) -> Array:
        """The input's traces as they are, on the device and in their own precision."""
        if self.store and self.store.backend.card == backend.card:
            return self.store.read(indices)
        traces = self.reader(indices)
        return backend.upload(traces, traces.dtype)

    def read_ahead(self, backend: Backend, now: np.ndarray, later: np.ndarray) -> None:
        """Say which of the input's traces are wanted, so that a card gets the `later` ones while it works."""
        if self.store and self.store.backend.card == backend.card:
            self.store.read_ahead(now, later)

    def read(self, backend: Backend, chosen: np.ndarray | slice = slice(None)) -> Array:
        """The working copy of these entries."""
        indices = self.geometry.trace[chosen]
        return self.edits.mended(backend, self.recorded(backend, indices), indices)

    def on_host(self, chosen: np.ndarray) -> np.ndarray:
        """The same for a few entries."""
        indices = self.geometry.trace[chosen]
        return self.edits.mended(host_backend(), self.reader(indices), indices)

    @property
    def samples_from_zero(self) -> int:
        """From true time zero, on which every multiple depends, to the end. It refuses an impossible record."""
        delay = self.geometry.delay
        total = self.samples + int(np.ceil(delay.max() / self.dt - 1e-6))
        if np.abs(delay).max() > LONGEST_DELAY:
            raise EpsiError(
                f"The headers give a recording delay of {np.abs(delay).max():g} s, which cannot be right. Correct it."
            )
        if min(total, self.samples) < FEWEST_SAMPLES:
            raise EpsiError(
                f"Traces of {min(total, self.samples)} samples after time zero are too short to hold multiples."
            )
        return int(min(total, max(self.end / self.dt + 1e-6, FEWEST_SAMPLES)))
