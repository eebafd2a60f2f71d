"""Soundings in, as a table of x, y and depth; and the gridded sea floor out."""

import gzip
import io
import re
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError, format_bytes
from gpu_epsi.files.navigation import EAST, LATITUDE, LONGITUDE, NORTH
from gpu_epsi.files.tables import LENGTHS, TIMES, Table, decoded, is_text, read_table
from gpu_epsi.survey.coordinates import from_degrees

VERSION = 1
LARGEST, SNIFFED = 1 << 28, 1 << 13  # bytes; the second reaches past SEG-Y's text header
FINEST_STEP = 0.01  # m between soundings
DEPTH = ("(water|sea ?floor|bottom)?depth|sounding", "z|d|elevation|bathymetry")
NEEDED = "It needs the columns x, y and depth, in metres; or longitude, latitude and depth."


class Depths(NamedTuple):
    points: np.ndarray  # x + iy, in the order sailed
    depths: np.ndarray
    drifting: np.ndarray | float = 1.0  # one for those of an echo sounder
    projection: str = ""


def _content(path: Path, name: str, most: int) -> bytes:
    try:
        with path.open("rb") as stream:
            packed = stream.read(2) == b"\x1f\x8b"
        with gzip.open(path) if packed else path.open("rb") as opened:
            return opened.read(most)
    except (OSError, EOFError, zlib.error) as error:
        raise EpsiError(f"Cannot read {name}: {getattr(error, 'strerror', None) or error}.") from error


def is_table(path: Path, name: str) -> bool:
    return not path.is_dir() and is_text(_content(path, name, SNIFFED))


def _columns(table: Table) -> tuple[dict[str, int], bool]:
    """And whether they are geographic."""
    depth, filled = table.column_named(*DEPTH), table.filled()
    for names, patterns in (("xy", (EAST, NORTH)), (("longitude", "latitude"), (LONGITUDE, LATITUDE))):
        east, north = map(table.column_named, patterns)
        if east is not None and north is not None:
            others = [column for column in filled if column not in (east, north)]
            if depth is None and len(others) != 1:
                raise EpsiError(f"{table.name} has no column named depth. {NEEDED}")
            return {names[0]: east, names[1]: north, "depth": others[0] if depth is None else depth}, names != "xy"
    if len(filled) != 3 or depth not in (None, filled[2]):
        raise EpsiError(
            f"{table.name} has {len(filled)} columns of numbers, and no x and y among their names. {NEEDED}"
        )
    return dict(zip(("x", "y", "depth"), filled)), False


def read_soundings(path: Path, name: str) -> Depths:
    content = _content(path, name, LARGEST + 1)
    if len(content) > LARGEST:
        raise EpsiError(f"{name} is larger than {format_bytes(LARGEST)}, which is the limit for soundings.")
    table = read_table(decoded(content), name)
    if not table.rows:
        raise EpsiError(f"{name} holds no rows of numbers. {NEEDED}")
    columns, geographic = _columns(table)
    if table.unit(columns["depth"], TIMES, 0) or re.search("twt|time", table.heading(columns["depth"])):
        raise EpsiError(f"The column {table.title(columns['depth'])!r} of {name} holds times. {NEEDED}")
    units = [1.0 if geographic and what != "depth" else table.unit(column, LENGTHS) for what, column in columns.items()]
    east, north, depths = (table.numbers(columns) * units).T
    depths = -depths if np.median(depths) < 0 else depths  # elevations
    for row in np.flatnonzero(np.abs([east, north, 1e3 * depths]).max(axis=0) > 1e8)[:1]:
        raise EpsiError(
            f"Line {table.lines[row]} of {name} is no place on earth. Remove it, if it marks a missing value."
        )
    if not geographic:
        steps = np.abs(np.diff(east + 1j * north))
        if (
            steps.any()
            and np.median(steps[steps > 0]) < FINEST_STEP
            and max(map(np.median, np.abs([east, north]))) <= 360
        ):
            raise EpsiError(
                f"The soundings of {name} hardly move. If they are in degrees, name the columns longitude and latitude."
            )
        return Depths(east + 1j * north, depths)
    if (np.abs(east) > 360).any() or (np.abs(north) > 90).any():
        raise EpsiError(f"{name} has a longitude or latitude that is not in decimal degrees.")
    points, projection = from_degrees(east + 1j * north)
    return Depths(points, depths, projection=projection)


def surface_bytes(arrays: dict[str, Any]) -> bytes:
    out = io.BytesIO()
    np.savez(out, version=VERSION, **arrays)
    return out.getvalue()
