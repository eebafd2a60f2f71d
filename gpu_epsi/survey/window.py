"""A stretch of a line, or one gather, that is solved at once."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.backends.store import RowStore
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.wavefield.edits import Edits


@dataclass(frozen=True)
class Window:
    """It holds no samples: each stage reads them when it needs them, and changes none."""

    geometry: Geometry
    reader: Callable[[np.ndarray], np.ndarray]  # from the input's trace indices to their samples, as recorded
    samples: int
    dt: float
    edits: Edits
    wanted: np.ndarray | None = None  # the entries whose multiples will be asked for; the rest only help to predict
    subdivisions: int = 1  # stations of a raw line's sections to each group interval
    banded: bool = False  # clean data are held as a band, and not as a square
    swaths: int = 1  # groups of a sail line's streamers, which are solved in turn
    store: RowStore | None = None  # the recorded traces that are on a card already

    @property
    def peak(self) -> float:
        """A NumPy scalar would carry its precision into the traces."""
        return float(self.geometry.peak.max())

    @property
    def trusted(self) -> np.ndarray:
        """For each entry: whether predictions and fits may use it."""
        return self.edits.trusted(self.geometry.trace)

    def recorded(self, backend: Backend, indices: np.ndarray) -> Array:
        """The input's traces as they are, on the device and in their own precision."""
        if self.store and self.store.backend is backend:
            return self.store.read(indices)
        traces = self.reader(indices)
        return backend.upload(traces, traces.dtype)

    def read_ahead(self, backend: Backend, now: np.ndarray, later: np.ndarray) -> None:
        """Say which of the input's traces are wanted, so that a card gets the `later` ones while it works."""
        if self.store and self.store.backend is backend:
            self.store.read_ahead(now, later)

    def read(self, backend: Backend, chosen: np.ndarray | slice = slice(None)) -> Array:
        """The working copy of these entries."""
        indices = self.geometry.trace[chosen]
        return self.edits.mended(backend, self.recorded(backend, indices), indices)

    def subline(self, entries: np.ndarray) -> "Window":
        """One gun and one streamer alone, as a straight line."""
        wanted = None if self.wanted is None else np.flatnonzero(np.isin(entries, self.wanted))
        return replace(self, geometry=replace(self.geometry.select(entries), straight=True), wanted=wanted)

    def gather(self, shot: int) -> "Window":
        """One shot alone, as a flat earth."""
        return replace(self, geometry=replace(self.geometry.select(self.geometry.shot == shot), flat=True), wanted=None)
