"""A stretch of a line, or one gather, that is solved at once."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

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

    @property
    def peak(self) -> float:
        """A NumPy scalar would carry its precision into the traces."""
        return float(self.geometry.peak.max())

    @property
    def trusted(self) -> np.ndarray:
        """For each entry: whether predictions and fits may use it."""
        return self.edits.trusted(self.geometry.trace)

    def read(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The working copy of these entries."""
        indices = self.geometry.trace[chosen]
        return self.edits.mended(self.reader(indices), indices)

    def gather(self, shot: int) -> "Window":
        """One shot alone, as a flat earth."""
        return replace(self, geometry=replace(self.geometry.select(self.geometry.shot == shot), flat=True), wanted=None)
