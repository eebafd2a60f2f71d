"""A stretch of a line, or one gather, that is solved at once."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpu_epsi.survey.geometry import Geometry


@dataclass(frozen=True)
class Window:
    """It holds no samples: each stage reads them when it needs them, and owns what it reads."""

    geometry: Geometry
    reader: Callable[[np.ndarray], np.ndarray]  # from the input's trace indices to their samples
    samples: int
    dt: float
    trusted: np.ndarray | None = None  # for each trace: whether predictions and fits may use it
    wanted: np.ndarray | None = None  # the entries whose multiples will be asked for; the rest only help to predict
    subdivisions: int = 1  # stations of a raw line's sections to each group interval

    @property
    def peak(self) -> float:
        """A NumPy scalar would carry its precision into the traces."""
        return float(self.geometry.peak.max())

    def read(self) -> np.ndarray:
        return self.reader(self.geometry.trace)

    def gather(self, shot: int) -> "Window":
        """One shot alone, as a flat earth."""
        own = self.geometry.shot == shot
        trusted = None if self.trusted is None else self.trusted[own]
        return replace(self, geometry=replace(self.geometry.select(own), flat=True), trusted=trusted, wanted=None)
