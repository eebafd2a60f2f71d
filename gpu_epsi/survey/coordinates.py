"""Coordinates in metres, read in whichever way the offsets bear out. A point is a complex number, x + iy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.survey.headers import COORDINATES, FLAGS, FOOT, SCALES, SPACINGS, resolution, scalar_factor
from gpu_epsi.survey.sampling import stated_intervals
from gpu_epsi.survey.straightness import is_straight
from gpu_epsi.wavefield.measures import evenly
from gpu_epsi.wavefield.scene import WATER_VELOCITY

EQUATOR, ECCENTRICITY_SQUARED = 6378137.0, 0.00669438  # of WGS 84; m
DEGREE = float(np.radians(EQUATOR))  # m
UNITS = {1: "lengths", 2: "seconds of arc", 3: "degrees", 4: "degrees, minutes and seconds"}
COMPARED = 3000  # traces
AGREEING = 0.6  # the share of them that bears a reading out
LAYBACK = 1.5  # groups by which all the offsets may differ from the coordinates, as nominal ones do
NEARLY_ALIKE = 0.7  # a ratio of offsets to distances
# A group interval that is closer than sound travels in half a sample, or wider than in forty, suits no bandwidth.
USUAL_SPACINGS = (0.5, 40)
WIDEST_GROUP = 110.0  # m: no streamer's groups were ever longer than a hundred
WIDEST_TOLERANCE = 25.0  # m: offsets that seem further apart may be few or in another unit, and earn no more
OFFSET_ROUNDING = 1.5  # m: the field holds whole metres, which writers cut off as often as they round them
FAR_FROM_ORIGIN = 5000.0  # m: more than any near offset, or any gap between shots
REMEDY = f"Correct one of them, set it aside with --header offset=none, or give {FLAGS}."
STILL = 1e-9  # a smaller step between fixes has no direction, in any unit


class Points(NamedTuple):
    """NaN where a fix is missing."""

    source: np.ndarray
    receiver: np.ndarray
    precision: float  # m; the size of one count
    projection: str = ""  # as PROJ text, if they were geographic

    def select(self, chosen: np.ndarray) -> "Points":
        return self._replace(source=self.source[chosen], receiver=self.receiver[chosen])

    @property
    def heading(self) -> complex:
        """Along the line, one way or the other. Medians keep a wild fix from turning it."""
        steps = self.source - self.receiver
        steps = steps[np.isfinite(steps) & (np.abs(steps) > STILL)]
        sources = self.source[np.isfinite(self.source)]
        apart = sources - middle(sources) if len(sources) else sources
        moved = np.abs(apart) > STILL
        steps = apart[moved] if 2 * moved.sum() > len(apart) else steps
        return complex(np.exp(0.5j * np.angle(middle((steps / np.abs(steps)) ** 2)))) if len(steps) else 1


class Reading(NamedTuple):
    """One way to take the four fields."""

    stored: str  # "integers", or the kind of float
    units: int
    factor: np.ndarray  # for each trace
    length: float  # metres to a unit of length


def middle(points: np.ndarray) -> complex:
    return complex(np.median(points.real), np.median(points.imag))


def from_degrees(points: np.ndarray) -> tuple[np.ndarray, str]:
    """Metres on a projection that is true in their midst, and its PROJ text. All NaN if the latitude is impossible."""
    known = points[np.isfinite(points)]
    if not len(known) or abs(latitude := np.median(known.imag)) > 90:
        return points * np.nan, ""
    from pyproj import Proj  # slow to load, and seldom needed

    longitude = (np.sort(known.real)[len(known) // 2] + 180) % 360 - 180
    projection = f"+proj=sterea +lat_0={latitude:.2f} +lon_0={longitude:.2f} +datum=WGS84 +units=m"
    east, north = Proj(projection)((points.real + 180) % 360 - 180, points.imag)
    return np.where(np.isfinite(east), np.nan_to_num(east) + 1j * np.nan_to_num(north), np.nan), projection


def _roughly_from_degrees(points: np.ndarray) -> tuple[np.ndarray, str]:
    """As `from_degrees`, but true only between neighbours. That tests a reading, with no need of PROJ."""
    known = points[np.isfinite(points)]
    if not len(known) or abs(latitude := np.median(known.imag)) > 90:
        return points * np.nan, ""
    east = (points.real - np.sort(known.real)[len(known) // 2] + 180) % 360 - 180
    squeeze = 1 - ECCENTRICITY_SQUARED * np.sin(np.radians(latitude)) ** 2
    north = (points.imag - latitude) * (1 - ECCENTRICITY_SQUARED) / squeeze
    metres = DEGREE / np.sqrt(squeeze) * (east * np.cos(np.radians(points.imag)) + 1j * north)
    return np.where(np.abs(points.imag) <= 90, metres, np.nan), ""


def without_lost_fixes(points: np.ndarray, metres: float) -> np.ndarray:
    """A line may pass through the origin. One that lies far from it has lost the fixes that are zero: they get NaN."""
    lost = points == 0
    if lost.any() and not lost.all() and np.abs(points[~lost]).min() * metres > FAR_FROM_ORIGIN:
        return np.where(lost, np.nan, points)
    return points


def _values(headers: np.ndarray, stored: str) -> np.ndarray:
    values = np.stack([headers[name] for name in COORDINATES])
    if stored == "integers":
        return values.astype(float)
    with np.errstate(all="ignore"):
        words = values.astype(np.int32)
        if stored == "IEEE":
            floats = words.view(np.float32).astype(float)
        else:
            floats = np.sign(words) * (words & 0xFFFFFF) * 16.0 ** ((words >> 24 & 0x7F) - 70)
        return np.where(np.abs(floats) < 1e12, floats, 0)


def as_points(headers: np.ndarray, reading: Reading, trial: bool = False) -> Points:
    values = _values(headers, reading.stored)
    if reading.stored == "integers":
        count = resolution(values) if any(headers.dtype[name].kind == "f" for name in COORDINATES) else 1.0
    else:
        count = float(np.spacing(np.float32(np.median(np.abs(values).max(axis=0)))))
    values, precision = values * reading.factor, count * float(np.median(reading.factor))
    if reading.units == 4:  # DDDMMSS
        size = np.abs(values)
        values = np.sign(values) * (size // 10000 * 3600 + size // 100 % 100 * 60 + size % 100)
    points = values[::2] + 1j * values[1::2]
    unit = reading.length if reading.units == 1 else 1.0 if reading.units == 3 else 1 / 3600
    metres = unit if reading.units == 1 else unit * DEGREE
    points = without_lost_fixes(points, metres)
    project = _roughly_from_degrees if trial else from_degrees
    points, projection = (points * unit, "") if reading.units == 1 else project(points * unit)
    return Points(points[0], points[1], precision * metres, projection)


def stated_reading(headers: np.ndarray, feet: bool) -> Reading:
    scalar = np.where(headers["scalar"] == 0, 1, headers["scalar"]).astype(float)
    units = int(np.median(headers["units"]))
    return Reading("integers", units if units in UNITS else 1, np.abs(scalar) ** np.sign(scalar), FOOT if feet else 1)


def as_stated(headers: np.ndarray, feet: bool) -> Points:
    """For coordinates that no offsets can check."""
    reading = stated_reading(headers, feet)
    junk = headers["scalar"][~np.isin(np.abs(headers["scalar"].astype(int)), (0, 1, *SCALES))]
    if len(junk) and reading.units == 1:
        raise EpsiError(
            f"The coordinate scalar {junk[0]} is not a power of ten, and no offsets confirm it: give {FLAGS}."
        )
    points = as_points(headers, reading)
    if reading.units > 1 and np.isnan(points.source).all() and np.isnan(points.receiver).all():
        raise EpsiError(f"The headers call the coordinates geographic, but their latitude is impossible: give {FLAGS}.")
    return points


def on_axis(points: Points) -> tuple[np.ndarray, np.ndarray]:
    """Sources and receivers as `[trace, (along, across)]`."""
    if not np.isfinite(points.source + points.receiver).all():
        raise EpsiError(
            f"Some traces have zero for their coordinates, and too few others show where they lie: give {FLAGS}."
        )
    source, receiver = (np.stack([end.real, end.imag], axis=1) for end in points[:2])
    centre = np.concatenate([source, receiver]).mean(axis=0)
    source, receiver = source - centre, receiver - centre
    axes = np.linalg.eigh(source.T @ source + receiver.T @ receiver)[1][:, ::-1]
    # Multiplied out by element: a matrix product may round equal rows differently, and split one shot in two.
    source, receiver = (end[:, :1] * axes[0] + end[:, 1:] * axes[1] for end in (source, receiver))
    return source, receiver


def offset_spacing(offsets: np.ndarray) -> float:
    """Between groups, roughly, from the distinct values."""
    steps = np.diff(np.unique(np.abs(offsets)))
    return float(np.quantile(steps, 0.75)) if len(steps) else 0.0


def misfit(points: Points, offsets: np.ndarray) -> np.ndarray:
    """Over the tolerance. An offset may be the whole distance, or only its part along the line."""
    apart, size = points.source - points.receiver, np.abs(offsets)
    error = np.minimum(np.abs(np.abs(apart) - size), np.abs(np.abs((apart / points.heading).real) - size))
    group = min(offset_spacing(offsets), WIDEST_TOLERANCE)
    tolerance = max(0.5 * group, OFFSET_ROUNDING + 1.5 * points.precision) + 0.02 * size
    return np.nan_to_num(error / tolerance, nan=np.inf)


def _agreement(points: Points, offsets: np.ndarray) -> float:
    """From the median error; infinite unless most traces agree."""
    given = (offsets != 0) & np.isfinite(points.source + points.receiver)
    if not given.any() or points.precision > 0.25 * np.quantile(np.abs(offsets[given]), 0.9):
        return np.inf
    if (misfit(points, offsets)[given] < 1).mean() < AGREEING:
        return np.inf
    return float(np.median(np.abs(np.abs(points.source - points.receiver) - np.abs(offsets))[given]))


def _ratio(points: Points, offsets: np.ndarray) -> float:
    """Of the offsets to the distances, or one if there is none."""
    distance = np.abs(points.source - points.receiver)
    usable = (distance > 0) & (offsets != 0)
    return float(np.median(np.abs(offsets[usable]) / distance[usable])) if usable.any() else 1.0


def _other_readings(headers: np.ndarray, stated: Reading, offsets: np.ndarray) -> Iterator[Reading]:
    """Their factors are for `headers`, and each holds for all the traces that have the same scalar."""
    kinds = ("integers", "IEEE", "IBM") if headers.dtype["sx"].kind == "i" else ("integers",)
    for stored in kinds:
        for length in dict.fromkeys((stated.length, 1.0, FOOT)):
            plain = Reading(stored, 1, np.ones(len(headers)), length)
            points, factor = as_points(headers, plain), np.ones(len(headers))
            for scalar in np.unique(headers["scalar"])[:20]:
                own = headers["scalar"] == scalar
                ratio = _ratio(Points(points.source[own], points.receiver[own], 0), offsets[own])
                factor[own] = 10 ** np.clip(np.round(np.log10(ratio)), -6, 4)
            yield plain._replace(factor=factor)
        for units in (2, 3, 4):
            for decimals in range(8 if stored == "integers" else 1):
                yield Reading(stored, units, np.full(len(headers), 10.0**-decimals), 1.0)


def _described(reading: Reading) -> str:
    unit = UNITS[reading.units] if reading.units > 1 else "metres" if reading.length == 1 else "feet"
    factor = float(np.median(reading.factor))
    return (
        f"{reading.stored} floats in " * (reading.stored != "integers")
        + unit
        + f" times {1 / factor:g}" * (factor != 1)
    )


def _usual_spacings(headers: np.ndarray) -> tuple[float, float]:
    """The least and the greatest group interval, m, that a survey with this sample interval would have."""
    travel = WATER_VELOCITY * 1e-6 * float(np.median(stated_intervals(headers["interval"])))
    if not travel:
        return SPACINGS[0], WIDEST_GROUP
    return max(USUAL_SPACINGS[0] * travel, SPACINGS[0]), min(USUAL_SPACINGS[1] * travel, WIDEST_GROUP)


def reconciled(headers: np.ndarray, feet: bool) -> tuple[Points, np.ndarray, list[Finding]]:
    """The points; the offsets in metres, which are zero if they cannot be right; and what had to be doubted."""
    stated, offsets = stated_reading(headers, feet), headers["offset"] * (FOOT if feet else 1.0)
    chosen = (
        evenly(len(headers), COMPARED)
        if len(headers) <= COMPARED
        else np.random.default_rng(0).choice(len(headers), COMPARED, False)
    )
    some, known = headers[chosen], offsets[chosen]
    few = as_points(some, stated._replace(factor=stated.factor[chosen]), trial=True)
    if _agreement(few, known) < np.inf:
        return as_points(headers, stated), offsets, []
    spacing, ratio = offset_spacing(known), _ratio(few, known)
    closest, widest = _usual_spacings(some)
    plausible = closest <= spacing / ratio <= widest
    for unit, name in {
        1 / FOOT if feet else FOOT: "metres" if feet else "feet",
        **{1 / scale: f"units of 1/{scale} m" for scale in SCALES},
    }.items():
        scaled = unit in (FOOT, 1 / FOOT) or unit == np.median(scalar_factor(some["scalar"])) or spacing > widest
        if plausible and scaled and _agreement(few, known * unit) < np.inf:
            return (
                as_points(headers, stated),
                offsets * unit,
                [Finding(Kind.OFFSETS_READ_AS, ("feet" if feet else "metres", name))],
            )
    if plausible and (spacing < closest or np.array_equal(np.abs(some["offset"]), some["channel"])):
        return as_points(headers, stated), 0 * offsets, [Finding(Kind.OFFSETS_IGNORED)]
    others = _other_readings(some, stated, known)
    trials = [(_agreement(as_points(some, other, trial=True), known), other) for other in others]
    error, best = min(trials, key=lambda trial: trial[0])
    if error < np.inf:
        scalars, first = np.unique(some["scalar"], return_index=True)
        factor = best.factor[first][np.searchsorted(scalars, headers["scalar"]).clip(0, len(scalars) - 1)]
        found = Finding(Kind.COORDINATES_READ_AS, (_described(stated), _described(best)))
        return as_points(headers, best._replace(factor=factor)), offsets, [found]
    points = as_points(headers, stated)
    errors = (np.abs(few.source - few.receiver) - np.abs(known))[known != 0]
    typical = float(np.quantile(np.nan_to_num(np.abs(errors), nan=np.inf), 0.8, method="lower")) if len(errors) else 0.0
    alike = NEARLY_ALIKE < ratio < 1 / NEARLY_ALIKE and np.isfinite(points.source + points.receiver).all()
    # Where the line bends, or streamers lie beside it, offsets may be measured along them.
    if typical <= LAYBACK * min(spacing, WIDEST_TOLERANCE) or (
        alike and not is_straight(*on_axis(points), points.precision)
    ):
        return points, 0 * offsets, [Finding(Kind.OFFSETS_DIFFER, (typical,))]
    trace = int(np.argmax(misfit(points, offsets) * (offsets != 0) > 1))
    raise EpsiError(
        f"The coordinates and the offsets disagree: by its coordinates a trace of record {headers['record'][trace]} "
        "lies "
        f"{abs(points.source[trace] - points.receiver[trace]):.0f} m from its shot, and by its offset "
        f"{abs(offsets[trace]):.0f} m. No other unit, scalar or type explains that. {REMEDY}"
    )
