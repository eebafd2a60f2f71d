"""What the solve of one window gives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.findings import Finding, Nature
from gpu_epsi.pipeline.stations import StationSolution
from gpu_epsi.wavefield.upgoing import Source
from gpu_epsi.wavefield.water import Water


@dataclass(frozen=True)
class Separation:
    """Traces are on the device, in the input's units. They are asked for by their entries in the window's geometry."""

    nature: Nature
    multiples: Callable[[np.ndarray], Array] | None  # None if the data hold none
    kept: float  # the least share of a planted primary that survived
    findings: list[Finding]
    source: Source | None
    derived: dict[str, float]
    on_stations: Callable[[], StationSolution]  # for the impulse response, solved now if need be
    reconstructed: Callable[[np.ndarray, np.ndarray], Array]  # those traces' shots at other offsets, in stations
    water: Water | None = None
