"""Named earths and sources."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Layer(NamedTuple):
    top: float  # m
    relief: float  # m; the top undulates by this much
    phase: float  # of the undulation, in turns
    velocity: float
    density: float


@dataclass(frozen=True)
class Preset:
    """The earth repeats every `period` stations, so a line of any length needs only that many shots modelled."""

    layers: tuple[Layer, ...]
    depth: float
    period: int
    stations: int
    samples: int
    dx: float = 15.0
    dt: float = 0.004
    frequency: float = 20.0  # dominant, Hz
    bubble: float = 0.0  # strength of an air gun's bubble; without one the source is a zero-phase Ricker wavelet

    def earth(self, x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Velocity and density `[x, z]`. Interfaces are smoothed over one cell, or their steps would diffract."""
        compliance = np.full((len(x), len(z)), 1 / (1000 * 1500.0**2))
        density = np.full((len(x), len(z)), 1000.0)
        for layer in self.layers:
            top = layer.top - layer.relief * np.cos(2 * np.pi * (x / (self.period * self.dx) - layer.phase))
            share = np.clip((z - top[:, None]) / (z[1] - z[0]) + 0.5, 0, 1)
            compliance += share * (1 / (layer.density * layer.velocity**2) - compliance)
            density += share * (layer.density - density)
        return 1 / np.sqrt(compliance * density), density

    def wavelet(self, time: np.ndarray) -> np.ndarray:
        def ricker(delay: float, frequency: float) -> np.ndarray:
            phase = (np.pi * frequency * (time - delay)) ** 2
            return (1 - 2 * phase) * np.exp(-phase)

        if not self.bubble:
            return ricker(0, self.frequency)
        return ricker(0.02, self.frequency) + self.bubble * ricker(0.1, 0.7 * self.frequency)


PRESETS = {
    "dome": Preset(
        (
            Layer(190, 12, 0.3, 1800, 1700),
            Layer(330, 20, 0.6, 2100, 1900),
            Layer(500, 55, 0.5, 3300, 2200),
            Layer(700, 10, 0.1, 2600, 2250),
        ),
        depth=760,
        period=100,
        stations=80,
        samples=300,
    ),
    "shelf": Preset(
        (Layer(95, 4, 0.2, 1750, 1700), Layer(210, 12, 0.6, 2050, 1850), Layer(340, 15, 0.4, 2500, 2100)),
        depth=420,
        period=80,
        stations=64,
        samples=256,
        dx=12.5,
        frequency=22,
        bubble=0.35,
    ),
    "layers": Preset(
        (Layer(150, 0, 0, 1800, 1700), Layer(400, 0, 0, 2200, 1950), Layer(690, 0, 0, 2800, 2200)),
        depth=760,
        period=1,
        stations=64,
        samples=300,
    ),
}
