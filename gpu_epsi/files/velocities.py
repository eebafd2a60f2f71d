"""Stacking velocities: a table of time and velocity, with the gather before them if they vary along the line."""

import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError, format_bytes
from gpu_epsi.files.tables import Table, decoded, is_text, read_table
from gpu_epsi.survey.headers import FOOT

LARGEST = 1 << 26  # bytes
LONGEST = 40.0  # s; later times are in milliseconds
LIMITS = (300, 30_000)
TIME, VELOCITY, GATHER = (
    "t0?|tau|twt|tnmo|(twoway)?time",
    "v|vel|v(rms|nmo|stack)|(rms|nmo|stacking)?velocity",
    "cdp|cmp|gather|x|midpoint|position",
)
NEEDED = "It needs the columns time, in s or ms, and velocity, in m/s; and before them the gather, if they vary."


class Velocities(NamedTuple):
    rows: np.ndarray  # [row, (gather, time, velocity)], sorted

    def at(self, key: float, time: np.ndarray) -> np.ndarray:
        """Linear between the rows, and constant beyond them."""
        keys = np.unique(self.rows[:, 0])
        place = float(np.interp(key, keys, np.arange(len(keys))))
        low, high = (
            np.interp(time, *self.rows[self.rows[:, 0] == keys[i], 1:].T) for i in (int(place), -int(-place // 1))
        )
        return np.asarray(low + place % 1 * (high - low))


def _from_table(table: Table) -> np.ndarray:
    gather, time, velocity = map(table.column_named, (GATHER, TIME, VELOCITY))
    filled = table.filled()
    if time is None or velocity is None:
        if len(filled) not in (2, 3):
            raise EpsiError(f"{table.name} has {len(filled)} columns of numbers. {NEEDED}")
        gather, time, velocity = filled[0] if len(filled) == 3 else None, filled[-2], filled[-1]
    values = table.numbers({**({} if gather is None else {"gather": gather}), "time": time, "velocity": velocity})
    values[:, -1] *= FOOT if "ft" in table.heading(velocity) else 1000 if "km" in table.heading(velocity) else 1
    values[:, -2] /= 1000 if re.search(r"(\b|_)ms", table.heading(time)) else 1
    return values


def _from_array(content: bytes, name: str, time: np.ndarray) -> np.ndarray:
    try:
        values = np.load(io.BytesIO(content), allow_pickle=False).astype(float)
    except (ValueError, TypeError, EOFError) as error:
        raise EpsiError(f"{name} is not an array of numbers ({error}).") from error
    values = np.c_[time, values] if values.shape == time.shape else values
    if values.ndim != 2 or values.shape[1] not in (2, 3) or not len(values) or not np.isfinite(values).all():
        raise EpsiError(f"{name} has the shape {values.shape}. {NEEDED} Or give one finite velocity for each sample.")
    return np.asarray(values)


def read_velocities(name: str, time: np.ndarray) -> Velocities:
    """`time` is that of the data's samples."""
    with Path(name).open("rb") as stream:
        content = stream.read(LARGEST + 1)
    if len(content) > LARGEST:
        raise EpsiError(f"{name} is larger than {format_bytes(LARGEST)}, which is the limit for velocities.")
    if content.startswith(b"\x93NUMPY"):
        values = _from_array(content, name, time)
    elif is_text(content) and (table := read_table(decoded(content), name)).rows:
        values = _from_table(table)
    else:
        raise EpsiError(f"{name} holds no rows of numbers. {NEEDED}")
    values = np.pad(values, ((0, 0), (3 - values.shape[1], 0)))
    values[:, 1] /= 1000 if values[:, 1].max() > LONGEST else 1
    if not LIMITS[0] <= values[:, 2].min() <= values[:, 2].max() <= LIMITS[1]:
        raise EpsiError(f"The velocities of {name} run from {values[:, 2].min():g} to {values[:, 2].max():g}. {NEEDED}")
    values = np.unique(values, axis=0)
    for twin in np.flatnonzero(~np.diff(values[:, :2], axis=0).any(axis=1))[:1]:
        raise EpsiError(f"{name} gives the time {values[twin, 1]:g} s two velocities. {NEEDED}")
    return Velocities(values)
