"""Make field data look like what the model describes: 2D upgoing pressure at the surface, with no direct wave."""

import numpy as np
import scipy.fft
from scipy.ndimage import median_filter

from gpu_epsi.methods.analysis import dominant_period, onsets
from gpu_epsi.methods.fill import at_midpoints, fill
from gpu_epsi.methods.line import WATER_VELOCITY, Line
from gpu_epsi.methods.settings import Settings

LOOKS_LIKE_FIELD_DATA = "The data hold a direct wave, as raw field data do: --field should give a better result."
PICKED_OFFSETS = 5
SEA_FLOOR_FRACTION = 0.3  # of a trace's peak after the direct wave; the direct wave's bubble stays below it
DIRECT_ENERGY = 0.02  # of a near trace's energy
FASTEST_MOVEOUT = 4000.0  # m/s; nothing from below the sea floor arrives before this hyperbola
GHOST_LEVEL = 0.4  # stabilises the division at the notches; the ghost's peak is two


def _near_sections(line: Line) -> list[tuple[int, np.ndarray, np.ndarray]]:
    offsets = np.unique(np.abs(line.offsets[line.known]))[:PICKED_OFFSETS].tolist()
    return [(offset, line.section(line.data, offset), line.section(line.known, offset)) for offset in offsets]


def has_direct_wave(line: Line) -> bool:
    """Whether the nearest traces hold energy as early as sound can travel straight along the streamer."""
    offset, section, known = _near_sections(line)[0]
    energy = np.square(section[known], dtype=float)
    end = round(float(np.sqrt(line.moveout(offset))) + 0.4 * dominant_period(section[known]))
    return bool(np.median(energy[:, : end + 1].sum(axis=1) / (energy.sum(axis=1) + 1e-300)) > DIRECT_ENERGY)


def _sea_floor(line: Line, period: float) -> np.ndarray:
    """Its two-way time in samples, below each station."""
    time = np.arange(line.data.shape[2])
    count = len(line.section(line.known, 0))
    picks = []
    for offset, section, known in _near_sections(line):
        travel = line.moveout(offset)
        onset = onsets(section[known] * (time > np.sqrt(travel) + 1.25 * period), SEA_FLOOR_FRACTION)
        vertical = np.sqrt(np.maximum(onset**2 - travel, 1))
        picks.append(at_midpoints(np.interp(np.arange(len(known)), np.flatnonzero(known), vertical), offset, 0, count))
    return median_filter(np.median(picks, axis=0), 7, mode="nearest")


def _mute_above_sea_floor(line: Line) -> None:
    """Refractions that overtake the direct wave are kept: their multiples are real."""
    period = dominant_period(line.data[line.sample(500)])
    floor = _sea_floor(line, period)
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

    def __init__(self, line: Line, settings: Settings) -> None:
        self._line, self._settings = line, settings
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
        if settings.field:
            line.data[...] *= self._gain  # a point source spreads in three dimensions, the model in two
            _mute_above_sea_floor(line)
        fill(line, steer=settings.gaps != "nmo")
        if settings.receiver_depth:
            self._ghost(line.data, remove=True)
        if settings.field or settings.receiver_depth:
            self.peak = float(max(line.data.max(), -line.data.min())) or 1.0
            line.data[...] /= self.peak

    def undo(self, cube: np.ndarray) -> np.ndarray:
        """In place. The factor `peak` is left to the caller."""
        if self._settings.receiver_depth:
            self._ghost(cube, remove=False)
        if self._settings.field:
            cube /= self._gain
        return cube
