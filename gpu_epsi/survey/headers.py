"""What is known of each trace before any solving, and what the user adds to it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.findings import Finding, Kind

HEADERS = np.dtype([
    ("record", "i4"), ("channel", "i4"), ("source_point", "i4"), ("kind", "i2"), ("offset", "i4"), ("scalar", "i2"),
    ("sx", "i4"), ("sy", "i4"), ("gx", "i4"), ("gy", "i4"), ("units", "i2"), ("delay", "f8"),
    ("receiver_elevation", "i4"), ("source_depth", "i4"), ("water_depth", "i4"), ("receiver_water_depth", "i4"),
    ("depth_scalar", "i2"), ("interval", "u2"), ("weight", "i2"), ("ensemble", "i4"), ("surface_elevation", "i4"),
    ("receiver_depth", "i4"), ("shot_point", "f8"), ("transduction", "f4"),
])  # fmt: skip
COORDINATES = ("sx", "sy", "gx", "gy")
DEPTHS = (
    "receiver_elevation", "receiver_depth", "surface_elevation", "source_depth", "water_depth", "receiver_water_depth",
)  # fmt: skip
SCALES = (10, 100, 1000, 10000)
FOOT = 0.3048
FLAGS = "--near-offset and --receiver-spacing (with --shot-spacing for several shots)"
# Limits in metres. They admit any survey, from a boomer's to a crustal one, and serve only to catch a wrong unit.
SPACINGS = (0.25, 500.0)  # between groups: half that of the finest streamers, and that of sparse nodes
CLOSEST_SHOTS = 0.05  # ten pings a second, from a boat that hardly has steerage way
LONGEST_OFFSET = 50_000.0  # and between shots: several times the longest streamer
DEEPEST_GUN, DEEPEST_TOW = 20.0, 100.0  # of a gun that hangs from a float, and of a streamer at its rated pressure
DEEPEST_SEA = 11_000.0  # the Challenger Deep
EXACT = 1e-3  # m: the precision of positions that were not rounded, since no navigation is finer


class Declared(NamedTuple):
    """Traces in each record, by the file's header."""

    data: int = 0
    auxiliary: int = 0


class Navigation(NamedTuple):
    name: str
    records: np.ndarray  # increasing
    points: np.ndarray  # [record, 2]: the source's x and y, m; or its longitude and latitude, degrees
    geographic: bool
    by_point: bool = False  # the numbers are said to be shot points, which records only happen to equal


@dataclass(frozen=True)
class Acquisition:
    """Geometry given by the user, in metres. `near_offset` overrides every position in the headers."""

    near_offset: float | None = None
    receiver_spacing: float | None = None
    shot_spacing: float | None = None
    far_first: bool = False
    feet: bool = False  # the unit of lengths in the headers
    navigation: Navigation | None = None
    astern: bool = False  # the boat sailed towards lower numbers, or against the sign of `shot_spacing`

    def __post_init__(self) -> None:
        near, groups, shots = self.near_offset, self.receiver_spacing, self.shot_spacing
        for name, value, possible, limits in (
            ("near offset", near, abs(near or 0) <= LONGEST_OFFSET, f"at most {LONGEST_OFFSET:g}"),
            (
                "receiver spacing",
                groups,
                SPACINGS[0] <= (groups or 0) <= SPACINGS[1],
                "from {:g} to {:g}".format(*SPACINGS),
            ),
            (
                "shot spacing",
                shots,
                CLOSEST_SHOTS <= abs(shots or 0) <= LONGEST_OFFSET,
                f"from {CLOSEST_SHOTS:g} to {LONGEST_OFFSET:g}",
            ),
        ):
            if value is not None and not possible:
                raise EpsiError(f"The {name} (--{name.replace(' ', '-')}) cannot be {value:g} m: it is {limits} m.")


def scalar_factor(scalar: np.ndarray) -> np.ndarray:
    """A negative scalar divides. Old files may hold junk there, which counts as one."""
    scalar = np.where(np.isin(np.abs(scalar), SCALES), scalar, 1).astype(float)
    return np.asarray(np.abs(scalar) ** np.sign(scalar))


def array_headers(indices: np.ndarray, receivers: int) -> np.ndarray:
    """For traces of an array `[shot, receiver, time]`, counted in that order."""
    headers = np.zeros(len(indices), HEADERS)
    headers["record"], headers["channel"] = np.add(np.divmod(indices, receivers), 1)
    return headers


def trace_levels(samples: np.ndarray, first_trace: int = 0, name: str = "The input") -> np.ndarray:
    """The peak magnitude of each trace. It refuses samples that are not finite."""
    with np.errstate(invalid="ignore"):
        levels = np.maximum(samples.max(axis=1).astype(float), -samples.min(axis=1).astype(float))
    for trace in np.flatnonzero(~np.isfinite(levels))[:1]:
        sample = np.flatnonzero(~np.isfinite(samples[trace]))[0]
        raise EpsiError(
            f"{name} has a NaN or infinite value in trace {first_trace + trace + 1}, "
            f"sample {sample + 1} (counted from one). Zero that trace."
        )
    return levels


class Depths(NamedTuple):
    """Metres for each trace; zero where the headers give none."""

    water: np.ndarray
    source: np.ndarray
    receiver: np.ndarray


def _receiver_depths(headers: np.ndarray) -> np.ndarray:
    """In the headers' units. Their elevation is over a datum, from which the surface of a lake, or a tide, differs."""
    elevation, surface = headers["receiver_elevation"].astype(float), headers["surface_elevation"].astype(float)
    gun = np.abs(headers["source_depth"].astype(float))
    # Many writers put the gun's own elevation or depth where the surface's belongs.
    is_gun = (np.abs(surface) == gun) | ((gun == 0) & (surface < 0) & (elevation > 4 * surface))
    is_gun &= np.abs(surface * scalar_factor(headers["depth_scalar"])) < DEEPEST_GUN
    below = np.where(is_gun | (elevation == 0) | (surface <= elevation), elevation, surface - elevation)
    return np.where(headers["receiver_depth"] != 0, headers["receiver_depth"], below)


def stated_depths(headers: np.ndarray, feet: bool) -> Depths:
    """Whatever their size. Both signs are met with."""
    unit = scalar_factor(headers["depth_scalar"]) * (FOOT if feet else 1)
    water = np.where(headers["water_depth"] != 0, headers["water_depth"], headers["receiver_water_depth"])
    return Depths(*(np.abs(depth * unit) for depth in (water, headers["source_depth"], _receiver_depths(headers))))


def header_depths(headers: np.ndarray, feet: bool) -> tuple[Depths, list[Finding]]:
    """Without those that cannot be right."""
    depths, doubts = [], []
    limits = {"water's": DEEPEST_SEA, "gun's": DEEPEST_TOW, "streamer's": DEEPEST_TOW}
    for stated, (what, deepest) in zip(stated_depths(headers, feet), limits.items()):
        if (stated > deepest).any():
            doubts.append(Finding(Kind.DEPTH_IGNORED, (what, float(np.median(stated[stated > deepest])), deepest)))
        depths.append(np.where(stated <= deepest, stated, 0).astype(np.float32))
    return Depths(*depths), doubts


def resolution(values: np.ndarray) -> float:
    """The size of the last digit that these header values really hold."""
    if values.dtype.kind != "f" or not values.any():
        return 1.0
    values = values.ravel()[:: max(1, values.size // 4000)]
    size = float(np.abs(values).max())
    single = float(np.spacing(np.float32(size))) if np.array_equal(values, values.astype(np.float32)) else 0.0
    steps = [10.0**-digits for digits in range(13) if 10.0**-digits > 1e-12 * size]
    whole = (step for step in steps if np.abs(values / step - np.round(values / step)).max() < 1e-3)
    return max(next(whole, 1e-12 * size), single)
