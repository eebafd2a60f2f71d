"""What is known of each trace before any solving, and what the user adds to it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError

HEADERS = np.dtype([
    ("record", "i4"), ("channel", "i4"), ("source_point", "i4"), ("kind", "i2"), ("offset", "i4"), ("scalar", "i2"),
    ("sx", "i4"), ("sy", "i4"), ("gx", "i4"), ("gy", "i4"), ("units", "i2"), ("delay", "f8"),
    ("receiver_elevation", "i4"), ("source_depth", "i4"), ("water_depth", "i4"), ("receiver_water_depth", "i4"),
    ("depth_scalar", "i2"),
])  # fmt: skip
FOOT = 0.3048
DEEPEST_TOW, DEEPEST_SEA = 100.0, 11_000.0  # m


@dataclass(frozen=True)
class Acquisition:
    """Geometry given by the user, in metres. `near_offset` overrides every position in the headers."""

    near_offset: float | None = None
    receiver_spacing: float | None = None
    shot_spacing: float | None = None
    far_first: bool = False
    feet: bool = False  # the unit of lengths in the headers

    def __post_init__(self) -> None:
        for name in ("near_offset", "receiver_spacing", "shot_spacing"):
            value = getattr(self, name)
            if value is not None and not (
                abs(value) < 1e6 and (value > 0 or name == "near_offset" or (value and name == "shot_spacing"))
            ):
                raise EpsiError(f"The {name.replace('_', ' ')} cannot be {value:g} m.")


def array_headers(indices: np.ndarray, receivers: int) -> np.ndarray:
    """For traces of an array `[shot, receiver, time]`, counted in that order."""
    headers = np.zeros(len(indices), HEADERS)
    headers["record"], headers["channel"] = np.add(np.divmod(indices, receivers), 1)
    return headers


def trace_levels(samples: np.ndarray, first_trace: int = 0, name: str = "The input") -> np.ndarray:
    """The peak magnitude of each trace. It refuses samples that are not finite."""
    levels = np.maximum(samples.max(axis=1).astype(float), -samples.min(axis=1).astype(float))
    for trace in np.flatnonzero(~np.isfinite(levels))[:1]:
        sample = np.flatnonzero(~np.isfinite(samples[trace]))[0]
        raise EpsiError(
            f"{name} has a NaN or infinite value in trace {first_trace + trace + 1}, "
            f"sample {sample + 1} (counted from one). Zero that trace."
        )
    return levels


class Depths(NamedTuple):
    """Metres for each trace; zero where the headers give none, or none that can be right."""

    water: np.ndarray
    source: np.ndarray
    receiver: np.ndarray


def header_depths(headers: np.ndarray, feet: bool) -> Depths:
    scalar = headers["depth_scalar"].astype(float)
    scalar = np.where(np.isin(np.abs(scalar), (10, 100, 1000, 10000)), scalar, 1)
    unit = np.abs(scalar) ** np.sign(scalar) * (FOOT if feet else 1)

    def depth(name: str, deepest: float) -> np.ndarray:
        size = np.abs(headers[name] * unit)  # both signs are met with
        return np.where(size <= deepest, size, 0).astype(np.float32)

    at_source, at_receiver = (depth(name, DEEPEST_SEA) for name in ("water_depth", "receiver_water_depth"))
    return Depths(
        np.where(at_source > 0, at_source, at_receiver),
        depth("source_depth", DEEPEST_TOW),
        depth("receiver_elevation", DEEPEST_TOW),
    )
