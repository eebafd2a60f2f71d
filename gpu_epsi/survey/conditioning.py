"""Make field data look like what the model describes: 2D upgoing pressure at the surface, with no direct wave."""

import numpy as np
import scipy.fft

from gpu_epsi.methods.analysis import dominant_period
from gpu_epsi.methods.fill import fill
from gpu_epsi.methods.line import WATER_VELOCITY, Line
from gpu_epsi.methods.settings import Settings

FASTEST_MOVEOUT = 4000.0  # m/s; nothing from below the sea floor arrives before this hyperbola
GHOST_LEVEL = 0.4  # stabilises the division at the notches; the ghost's peak is two


def _mute_above_sea_floor(line: Line, arrival: np.ndarray) -> None:
    """Refractions that overtake the direct wave are kept: their multiples are real."""
    period = dominant_period(line.data[line.sample(500)])
    floor = arrival - period / 2
    time = np.arange(line.data.shape[2], dtype=np.float32)

    def rise(edge: np.ndarray) -> np.ndarray:
        return np.clip((time - edge[:, None].astype(np.float32)) / np.float32(period / 2) + 1, 0, 1)

    for row, known in enumerate(line.known):
        vertical = floor if line.flat else np.minimum(floor[row], floor[known])
        offsets = line.offsets[row, known]
        water, fastest = (
            np.sqrt(vertical**2 + line.moveout(offsets, v)) - period / 2 for v in (WATER_VELOCITY, FASTEST_MOVEOUT)
        )
        line.data[row, known] *= rise(fastest) * np.maximum(
            rise(water), 1 - rise(np.sqrt(line.moveout(offsets)) - period)
        )


class Conditioning:
    """`apply` fills and conditions a line in place; `undo` takes a result back to the recording's terms."""

    def __init__(self, line: Line, settings: Settings, floor: np.ndarray | None) -> None:
        """Raw data come with `floor`, the sea floor's time in samples below each station."""
        self._line, self._settings, self._floor = line, settings, floor
        self._gain = np.sqrt(np.arange(1, line.data.shape[2] + 1, dtype=np.float32))
        self.peak = 1.0

    def _ghost(self, cube: np.ndarray, remove: bool) -> None:
        line, depth = self._line, self._settings.receiver_depth or 0.0
        gathers = line.as_gathers(cube)
        size = tuple(scipy.fft.next_fast_len(count + count // 4 + 16, real=True) for count in gathers.shape[1:])
        total = np.fft.rfftfreq(size[1], line.dt) / WATER_VELOCITY
        along = np.fft.fftfreq(size[0], line.dx)
        squared = total**2 - along[:, None] ** 2
        # Near grazing the ghost vanishes, and beyond it there are no waves: hold it at its value for 70 degrees.
        ghost = 2 * np.sin(2 * np.pi * depth * np.sqrt(np.maximum(squared, 0.12 * squared[:1])))
        # The wavelet absorbs the ghost of vertical waves. Dividing that out too would only raise noise at its notches.
        divisor, multiplier = (ghost, ghost[:1]) if remove else (ghost[:1], ghost)
        factor = ((divisor * multiplier + GHOST_LEVEL**2) / (divisor**2 + GHOST_LEVEL**2)).astype(np.float32)
        for gather, spread in zip(gathers, line.as_gathers(line.spread)):
            filtered = scipy.fft.irfft2(scipy.fft.rfft2(gather, size) * factor, size)
            gather[spread] = filtered[: len(gather), : gather.shape[1]][spread]

    def apply(self) -> None:
        line, settings = self._line, self._settings
        if self._floor is not None:
            line.data[...] *= self._gain  # a point source spreads in three dimensions, the model in two
            _mute_above_sea_floor(line, self._floor)
        fill(line, steer=settings.gaps != "nmo")
        if settings.receiver_depth:
            self._ghost(line.data, remove=True)
        if self._floor is not None or settings.receiver_depth:
            self.peak = float(max(line.data.max(), -line.data.min())) or 1.0
            line.data[...] /= self.peak

    def undo(self, cube: np.ndarray) -> np.ndarray:
        """In place. The factor `peak` is left to the caller."""
        if self._settings.receiver_depth:
            self._ghost(cube, remove=False)
        if self._floor is not None:
            cube /= self._gain
        return cube
