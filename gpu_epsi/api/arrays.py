"""Arrays from callers: NumPy or CuPy in, the same kind out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpu_epsi.backends.selection import host_backend, to_host
from gpu_epsi.errors import EpsiError
from gpu_epsi.settings import is_number, require_positive
from gpu_epsi.survey.headers import Acquisition, array_headers, trace_levels
from gpu_epsi.survey.kinds import Roles
from gpu_epsi.survey.line import Recording, line_of
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.measures import evenly, onsets

SHORTEST_TIME_AXIS = 32


def real_array(value: Any, name: str) -> tuple[np.ndarray, Callable[[np.ndarray], Any]]:
    """A host view or copy, which must not be written to; and the function that gives results the caller's kind."""
    try:
        array, restore = to_host(value)
    except (ValueError, TypeError) as error:
        raise EpsiError(f"{name} is not a regular array of numbers ({error}).") from error
    if array.dtype.kind not in "fiu":
        raise EpsiError(f"{name} must hold real numbers, not {array.dtype}.")
    if array.size == 0:
        raise EpsiError(f"{name} is empty: its shape is {array.shape}.")
    return array, restore


def refuse_time_first(array: np.ndarray, name: str) -> None:
    """Seismic traces have no mean, and lines across them do. An array that shows the reverse has its axes so."""
    if array.ndim < 2 or len(array) < SHORTEST_TIME_AXIS or array.shape[-1] < 2:
        return
    planes = array.reshape(len(array), -1, array.shape[-1]) if array.ndim != 3 else array
    planes = np.nan_to_num(planes[:, evenly(planes.shape[1], 5)].astype(float), posinf=0, neginf=0)
    planes /= np.abs(planes).max() or 1.0
    first, last = ((planes.mean(axis) ** 2).mean() / ((planes**2).mean() or 1.0) for axis in (0, 2))
    if last > 0.3 / array.shape[-1] and first < min(last / 30, 0.05 / len(array)):
        raise EpsiError(
            f"{name} has the shape {array.shape}, and its first axis seems to be time, which must be the last: "
            f"pass numpy.moveaxis({name}, 0, -1)."
        )


def result_type(array: np.ndarray) -> type:
    """Of the solve, and of its results."""
    return np.float64 if array.dtype.kind == "f" and array.itemsize > 4 else np.float32


def _acquisition(data: np.ndarray, dx: float, near_offset: float | None, shot_spacing: float | None) -> Acquisition:
    for name, value in (("near_offset", near_offset), ("shot_spacing", shot_spacing)):
        if value is not None and not is_number(value):
            raise EpsiError(f"{name} must be a number of metres, not {value!r}.")
    shots, receivers, _ = data.shape
    if near_offset is None and shots == 1 and receivers > 1:
        first = onsets(host_backend(), data[0].astype(float), 0.3)
        if first[0] > first.min() + 3:
            raise EpsiError(
                "This gather's first trace is not its earliest, so it is not at zero offset: "
                "give near_offset (negative for a split spread)."
            )
    elif near_offset is None and shots != receivers and shot_spacing is None:
        raise EpsiError(
            f"data has the shape {data.shape}. As [shot, receiver, time] it needs as many shots as receivers, "
            "on the same "
            "stations, or else shot_spacing; as a streamer's [shot, channel, time] "
            "it needs near_offset and shot_spacing."
        )
    if near_offset is not None and shots > 1 and shot_spacing is None:
        raise EpsiError("With near_offset, give the distance between shots as shot_spacing.")
    return Acquisition(near_offset, dx, shot_spacing)


class Cube(NamedTuple):
    traces: np.ndarray  # a private copy, [trace, time]
    shape: tuple[int, ...]
    line: Window
    restore: Callable[[np.ndarray], Any]


def surveyed(
    data: Any,
    dt: Any,
    dx: Any,
    recorded: Any,
    near_offset: float | None = None,
    shot_spacing: float | None = None,
    keep_faint: bool = False,
) -> Cube:
    """Check a caller's `data[shot, receiver, time]`, and find its geometry."""
    dt = require_positive("dt", dt, "seconds")
    dx = require_positive("dx", dx, "metres")
    cube, restore = real_array(data, "data")
    if dt > 0.1:
        raise EpsiError(f"dt is in seconds, and {dt:g} s is too long for seismic data.")
    if cube.ndim != 3:
        raise EpsiError(
            f"data must have the three axes [shot, receiver, time], not the shape {cube.shape}. "
            "One gather is gather[None]."
        )
    refuse_time_first(cube, "data")
    traces: np.ndarray = np.array(cube, result_type(cube), order="C").reshape(-1, cube.shape[2])
    if recorded is not None:
        mask = to_host(recorded)[0]
        if mask.shape != cube.shape[:2] or not np.isin(mask, (0, 1)).all():
            raise EpsiError(
                "recorded must be true or false for each [shot, receiver], "
                f"of shape {cube.shape[:2]}; it has the shape {mask.shape}."
            )
        traces[mask.ravel() == 0] = 0
    levels = trace_levels(traces, name="data")
    given = _acquisition(traces.reshape(cube.shape), dx, near_offset, shot_spacing)
    roles = Roles(np.ones(len(traces), bool), levels > 0, [])

    def read(indices: np.ndarray) -> np.ndarray:
        return traces if len(indices) == len(traces) else traces[indices]

    headers, gain = array_headers(np.arange(len(traces)), cube.shape[1]), np.ones(len(traces))
    recording = Recording(headers, levels, gain, roles, read, cube.shape[2], dt, cube.shape)
    return Cube(traces, cube.shape, line_of(recording, given, keep_faint), restore)
