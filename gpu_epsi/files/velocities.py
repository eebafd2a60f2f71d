"""Stacking velocities: a table of time and velocity, with the gather before them if they vary along the line."""

import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError, format_bytes
from gpu_epsi.files.tables import LENGTHS, SPEEDS, TIMES, Table, decoded, is_text, read_table
from gpu_epsi.survey.headers import FOOT

LARGEST = 1 << 26  # bytes
LONGEST = 40.0  # s; later times are in milliseconds
LIMITS = (300, 30_000)
FIRST_IN_FEET = (4500, 8500)  # where a first pick lies in ft/s, and none does in m/s
TIME = "t0?|tau|twtt?|t(nmo|ime0?)|(twoway(travel)?|twt|zerooffset|vertical)time|timetwt"
VELOCITY = "(rms|nmo|stack(ing)?)?v(el(ocity)?)?(rms|nmo|sta?c?k|stacking)?"
KEYS = {  # what a first column may count
    "cdp": "(cdp|cmp|ensemble)(no|nr|num|number|id)?",
    "metres": "x|(cdp|cmp|midpoint)x|midpoint|position|distance|easting",
    "": "gather(no|nr|num|number)?",
}
NEEDED = (
    "It needs the columns time, in s or ms, and velocity, the stacking velocity in m/s; "
    "and if they vary, cdp or midpoint."
)


class Velocities(NamedTuple):
    name: str
    rows: np.ndarray  # [row, (gather, time, velocity)], sorted
    key: str = ""  # what its heading says that the first column counts, as in `KEYS`

    @property
    def keys(self) -> np.ndarray:
        return np.unique(self.rows[:, 0])

    def at(self, key: float, time: np.ndarray) -> np.ndarray:
        """Linear between the rows, and constant beyond them."""
        keys = self.keys
        place = float(np.interp(key, keys, np.arange(len(keys))))
        low, high = (
            np.interp(time, *self.rows[self.rows[:, 0] == keys[i], 1:].T) for i in (int(place), -int(-place // 1))
        )
        return np.asarray(low + place % 1 * (high - low))


def _refuse_heading(table: Table, column: int) -> None:
    title = table.title(column)
    if re.search("int", title, re.I) and re.search("v", title, re.I):
        raise EpsiError(f"The column {title!r} of {table.name} holds interval velocities. {NEEDED}")
    if title:
        raise EpsiError(f"{table.name} has a column {title!r}, which is no heading that is known. {NEEDED}")


def _columns(table: Table) -> tuple[dict[str, int], str]:
    """And what the gathers' column counts. Columns are taken by their order only if they have no names."""
    time, velocity, filled = table.column_named(TIME), table.column_named(VELOCITY), table.filled()
    named = {key: column for key, pattern in KEYS.items() if (column := table.column_named(pattern)) is not None}
    others = [column for column in filled if column not in (time, velocity, *named.values())]
    if time is None or velocity is None:
        for column in others[::-1]:
            _refuse_heading(table, column)
        if len(filled) not in (2, 3):
            raise EpsiError(f"{table.name} has {len(filled)} columns of numbers. {NEEDED}")
        time, velocity, others = filled[-2], filled[-1], filled[:-2]
        named = named or dict(zip([""], others))
    columns = {"time": time, "velocity": velocity}
    if (
        not named and others and (np.diff(table.numbers({"time": time})[:, 0]) <= 0).any()
    ):  # so there are several gathers
        _refuse_heading(table, others[0])
        named = {"": others[0]}
    key = next(iter(named), "")
    return ({"gather": named[key]} if named else {}) | columns, key


def _from_array(content: bytes, name: str, time: np.ndarray) -> np.ndarray:
    try:
        values = np.load(io.BytesIO(content), allow_pickle=False).astype(float)
    except (ValueError, TypeError, EOFError) as error:
        raise EpsiError(f"{name} is not an array of numbers ({error}).") from error
    values = np.c_[time, values] if values.shape == time.shape else values
    if values.ndim != 2 or values.shape[1] not in (2, 3) or not len(values) or not np.isfinite(values).all():
        raise EpsiError(f"{name} has the shape {values.shape}. {NEEDED} Or give one finite velocity for each sample.")
    return np.asarray(values)


def read_velocities(name: str, time: np.ndarray, feet: bool = False) -> Velocities:
    """`time` is that of the data's samples, and `feet` says that their lengths are in feet."""
    with Path(name).open("rb") as stream:
        content = stream.read(LARGEST + 1)
    if len(content) > LARGEST:
        raise EpsiError(f"{name} is larger than {format_bytes(LARGEST)}, which is the limit for velocities.")
    key, length, seconds, speed = "", 1.0, 0.0, 0.0
    if content.startswith(b"\x93NUMPY"):
        values = _from_array(content, name, time)
    elif is_text(content) and (table := read_table(decoded(content), name)).rows:
        columns, key = _columns(table)
        values = table.numbers(columns)
        seconds, speed = table.unit(columns["time"], TIMES, 0), table.unit(columns["velocity"], SPEEDS, 0)
        length = table.unit(columns["gather"], LENGTHS) if key == "metres" else 1.0
    else:
        raise EpsiError(f"{name} holds no rows of numbers. {NEEDED}")
    values = np.pad(values, ((0, 0), (3 - values.shape[1], 0)))
    if not speed and FIRST_IN_FEET[0] < values[:, 2].min() < FIRST_IN_FEET[1]:
        if not feet:
            raise EpsiError(
                f"The velocities of {name} start at {values[:, 2].min():g}, and seem to be in feet a second. "
                'Head their column "velocity (ft/s)", or "velocity (m/s)".'
            )
        speed = FOOT
    in_milliseconds = values[:, 1].max() > min(LONGEST, 30 * time[-1])
    values *= length, seconds or (1e-3 if in_milliseconds else 1), speed or 1
    if not LIMITS[0] <= values[:, 2].min() <= values[:, 2].max() <= LIMITS[1]:
        raise EpsiError(f"The velocities of {name} run from {values[:, 2].min():g} to {values[:, 2].max():g}. {NEEDED}")
    if values[:, 1].max() > LONGEST:
        raise EpsiError(f"The times of {name} reach {values[:, 1].max():g} s, by their heading. {NEEDED}")
    values = np.unique(values, axis=0)
    for twin in np.flatnonzero(~np.diff(values[:, :2], axis=0).any(axis=1))[:1]:
        raise EpsiError(f"{name} gives the time {values[twin, 1]:g} s two velocities. {NEEDED}")
    return Velocities(name, values, key)
