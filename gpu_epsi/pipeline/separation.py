"""What the solve of one window gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.findings import Finding, Nature
from gpu_epsi.wavefield.upgoing import Source


class Responses(Protocol):
    @property
    def modelled_primaries(self) -> Callable[[np.ndarray], Array]: ...

    @property
    def impulse_response(self) -> Callable[[np.ndarray], Array]: ...


@dataclass(frozen=True)
class Separation:
    """Traces are on the device, in the input's units. They are asked for by their entries in the window's geometry."""

    nature: Nature
    multiples: Callable[[np.ndarray], Array] | None  # None if the data hold none
    kept: float  # the least share of a planted primary that survived
    findings: list[Finding]
    source: Source | None
    derived: dict[str, float]
    on_stations: Callable[[], Responses]  # for the impulse response, solved now if need be
    reconstructed: Callable[[np.ndarray, np.ndarray], Array]  # those traces' shots at other offsets, in stations
    soundings: np.ndarray | None = None  # of the sea floor: [sounding, (x, y, depth)], m
    by_moveout: bool = False  # a Radon filter took part
