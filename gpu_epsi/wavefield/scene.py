"""What is known of the survey beside its traces: the water, its floor, the tow and the source's spreading."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.passband import Passband

WATER_VELOCITY = 1490.0  # m/s
FLOOR_PULSE = 2.0  # dominant periods that the floor's own reflection lasts
GUIDED_SPEED = 0.77  # of the water's: guided waves and refractions arrive before this line
GUIDED_TAIL = 3.0  # dominant periods
FIRST_MULTIPLE = 1.8  # of the floor's time; earlier samples hold only primaries
FITTED_PERIODS = 110  # after the first multiple; later samples are mostly noise, which would weaken every filter
FEW_EVENTS = 25  # dominant periods after the first multiple; in fewer, a chance likeness can pass any test
CLEAR_OF_THE_GUN = 2.3  # dominant wavelengths; nearer, the direct wave and its bubble can outdo any reflection
TRIAL_SPAN, TRIAL_CHANNELS = 13.0, 16  # dominant wavelengths beyond the nearest offset, or channels if that is more
TRIAL_PERIODS = 60  # after the first multiple
UNCHANGED = 0.9  # a likeness; a floor that changed by a sixth of a period would take it to about zero
FASTEST_BEDS = 3.0  # times the water's velocity


@dataclass(frozen=True, eq=False)
class SeaFloor:
    """The two-way time of the floor's reflection at zero offset, s, on a grid of places `step` metres apart."""

    origin: complex
    step: float
    time: np.ndarray  # [along, across]; a 2D line has one column

    @classmethod
    def along(cls, positions: np.ndarray, times: np.ndarray, step: float) -> "SeaFloor":
        """Through these points of a 2D line, and level beyond them."""
        grid = np.arange(positions[0] - 2 * step, positions[-1] + 2.5 * step, step)
        return cls(complex(grid[0]), step, np.interp(grid, positions, times)[:, None])

    @classmethod
    def plane(cls, position: float, time: float, slope: float = 0.0, reach: float = 1.0) -> "SeaFloor":
        """With this slope, s/m, as far as `reach` metres to each side of the position."""
        return cls(complex(position - reach), reach, time + slope * reach * np.array([[-1.0], [0], [1]]))

    @cached_property
    def typical(self) -> float:
        return float(np.median(self.time))

    @cached_property
    def slopes(self) -> np.ndarray:
        """On the grid: s/m along, plus i times that across."""
        along, across = (
            np.gradient(self.time, self.step, axis=axis) if size > 1 else 0 * self.time
            for axis, size in enumerate(self.time.shape)
        )
        return along + 1j * across

    def cells(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest points of the grid."""
        where = (np.asarray(places) - self.origin) / self.step
        along, across = (
            np.round(part).astype(int).clip(0, size - 1)
            for part, size in zip((where.real, where.imag), self.time.shape)
        )
        return along, across

    def slope_at(self, places: np.ndarray) -> np.ndarray:
        return self.slopes[self.cells(places)]

    def at(self, places: np.ndarray) -> np.ndarray:
        cells = self.cells(places)
        rest = places - self.origin - self.step * (cells[0] + 1j * cells[1])
        along, across = (part.clip(-self.step, self.step) for part in (rest.real, rest.imag))
        slopes = self.slopes[cells]
        return np.maximum(self.time[cells] + slopes.real * along + slopes.imag * across, self.time[cells] / 4)


class Tow(NamedTuple):
    """Depths below the surface, m. Zero is not known."""

    source: float
    receiver: float


UNKNOWN_TOW = Tow(0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Scene:
    """Times are in seconds, and lengths in metres. Arrays of times are `[gather, channel]`."""

    passband: Passband
    floor: SeaFloor
    velocity: float = WATER_VELOCITY
    point_source: bool = True  # or a line source, as in 2D modelling
    tow: Tow = UNKNOWN_TOW
    direct_wave: bool = True  # the records hold one
    on_map: Callable[[np.ndarray], np.ndarray] | None = None  # from places to x + iy, where they span an area

    @property
    def period(self) -> float:
        return self.passband.period

    @property
    def wavelength(self) -> float:
        """The dominant one, in the water."""
        return self.velocity * self.passband.period

    def over(self, floor: SeaFloor) -> "Scene":
        return replace(self, floor=floor)

    def level_at(self, time: float) -> "Scene":
        return self.over(SeaFloor.plane(0.0, time))

    def line_source_gain(self, samples: int) -> np.ndarray:
        """`[time]`. A point source spreads in three dimensions, and a sum along a line assumes two."""
        return np.arange(1.0, samples + 1) ** (self.point_source / 2)

    def under_shots(self, gathers: Gathers) -> np.ndarray:
        """`[gather]`: the floor's time."""
        return self.floor.at(gathers.sources)

    def depth(self, places: np.ndarray) -> np.ndarray:
        """Straight down, where the reflection comes at right angles to the floor."""
        sine = np.abs(self.floor.slope_at(places)) * self.velocity / 2
        return self.floor.at(places) * self.velocity / 2 / np.sqrt(1 - sine.clip(0, 0.7) ** 2)

    def nearest_part(self, gathers: Gathers, span: float = TRIAL_SPAN) -> Gathers:
        """Where multiples are strongest, and least aliased. `span` is in dominant wavelengths."""
        beyond = max(span * self.wavelength, (TRIAL_CHANNELS - 1) * gathers.spacing)
        return gathers.near(gathers.nearest + beyond, 2 * self.under_shots(gathers).max() + TRIAL_PERIODS * self.period)

    def arrival(self, gathers: Gathers, order: float = 1, speed: float = 1) -> np.ndarray:
        """Of the floor's reflection, or its multiple of a higher `order`, at `speed` times the water's velocity."""
        return np.hypot(order * self.floor.at(gathers.midpoints), gathers.offsets / (speed * self.velocity))

    def pulse_end(self, gathers: Gathers, order: int = 1) -> np.ndarray:
        """When that arrival is over."""
        floor = self.floor.at(gathers.midpoints)
        return self.arrival(gathers, order) + np.minimum(FLOOR_PULSE * self.period, floor / 2)

    def guided_end(self, gathers: Gathers) -> np.ndarray:
        if not self.point_source:
            return np.zeros(gathers.offsets.shape)
        return self.arrival(gathers, speed=GUIDED_SPEED) + GUIDED_TAIL * self.period

    def is_brief(self, gathers: Gathers) -> bool:
        """Whether the records hold so few events that no fit proves anything."""
        return bool(gathers.time[-1] < 2 * self.under_shots(gathers).max() + FEW_EVENTS * self.period)

    def fit_end(self, gathers: Gathers) -> float:
        return 2 * float(self.under_shots(gathers).max()) + FITTED_PERIODS * self.period

    def fit_weight(self, gathers: Gathers) -> Array:
        """Like the traces: one where live traces hold multiples that are reflections, which the models describe."""
        start = np.maximum(self.guided_end(gathers), self.arrival(gathers, FIRST_MULTIPLE))
        end = min(self.fit_end(gathers), gathers.time[-1] - self.period)
        return gathers.between(np.where(gathers.live, start, np.inf), 1.5 * self.period, end)

    def earliest_multiple(self, gathers: Gathers) -> np.ndarray:
        fastest = self.arrival(gathers, 1.9, FASTEST_BEDS) - 2 * self.period
        return np.maximum(fastest, self.floor.at(gathers.midpoints))

    def where_multiples_can_be(self, gathers: Gathers) -> Array:
        """Like the traces: zero before any surface multiple can arrive, and where nothing was recorded."""
        return gathers.between(self.earliest_multiple(gathers), self.period / 2)

    def likeness(self, gathers: Gathers) -> float:
        """The least correlation of the first gather with another, at its offsets and among the multiples."""
        backend, offsets = gathers.backend, gathers.offsets[0]
        some = gathers.at_offsets(offsets)
        traces = backend.warp(some.traces, (some.offsets**2 - offsets**2) / (self.velocity * some.dt) ** 2)
        weight = self.fit_weight(some)
        weight = weight * weight[:1] * backend.constant((some.time / some.time[-1]) ** 2)
        pairs = (traces, traces[:1]), (traces, traces), (traces[:1], traces[:1])
        cross, own, first = (backend.download((weight * a * b).sum(axis=(1, 2))).astype(float) for a, b in pairs)
        return float((cross / (np.sqrt(own * first) + backend.tiny)).min())
