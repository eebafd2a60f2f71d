"""Navigation files: a table of each record's source position, or UKOOA P1/90."""

from pathlib import Path

import numpy as np

from gpu_epsi.errors import EpsiError, format_bytes
from gpu_epsi.files.tables import LENGTHS, Table, decoded, is_text, read_table
from gpu_epsi.files.ukooa import is_p190, read_p190
from gpu_epsi.survey.headers import Navigation

LARGEST = 1 << 26  # bytes: over a million shots
RECORD = ("(field)?record(no|number)?|ffid|fldr", "(shot|source)(point)?(no|number|id)?|sp|ep|rec")
EAST, NORTH = (f"(s|src|source|shot|utm)?({names})" for names in ("x|e|east(ing)?", "y|n|north(ing)?"))
LONGITUDE, LATITUDE = (f"(source|shot)?{names}" for names in ("lon(g|gitude)?", "lat(itude)?"))
NEEDED = "It needs the columns record, x and y, in metres; or record, longitude and latitude."


def _columns(table: Table) -> tuple[dict[str, int], bool]:
    """And whether they are geographic."""
    record = table.column_named(*RECORD)
    for names, patterns in (("xy", (EAST, NORTH)), (("longitude", "latitude"), (LONGITUDE, LATITUDE))):
        east, north = map(table.column_named, patterns)
        if east is not None and north is not None:
            others = [column for column in table.filled() if column not in (east, north)]
            if record is None and len(others) != 1:
                raise EpsiError(f"{table.name} has no column named record. {NEEDED}")
            return {"record": others[0] if record is None else record, names[0]: east, names[1]: north}, names != "xy"
    filled = table.filled()
    if len(filled) != 3 or record not in (None, filled[0]):
        raise EpsiError(
            f"{table.name} has {len(filled)} columns of numbers, and no x and y among their names. {NEEDED}"
        )
    return dict(zip(("record", "x", "y"), filled)), False


def read_navigation(name: str) -> Navigation:
    with Path(name).open("rb") as stream:
        content = stream.read(LARGEST + 1)
    if len(content) > LARGEST:
        raise EpsiError(f"{name} is larger than {format_bytes(LARGEST)}, which is the limit for navigation.")
    if not is_text(content):
        raise EpsiError(f"{name} is not text. Save the navigation as CSV. {NEEDED}")
    text = decoded(content)
    navigation = read_p190(text, name) if is_p190(text) else _from_table(read_table(text, name))
    records = navigation.records
    if not len(records):
        raise EpsiError(f"{name} holds no positions.")
    for twin in np.flatnonzero(np.diff(records) == 0)[:1]:
        raise EpsiError(
            f"{name} gives record {records[twin]} two positions. Keep the rows of one line, and one gun a shot."
        )
    return navigation


def _from_table(table: Table) -> Navigation:
    name = table.name
    if not table.rows:
        raise EpsiError(f"{name} holds no rows of numbers. {NEEDED}")
    columns, geographic = _columns(table)
    values = table.numbers(columns)
    for row in np.flatnonzero((values[:, 0] % 1 != 0) | (np.abs(values).max(axis=1) > 1e12))[:1]:
        raise EpsiError(f"Line {table.lines[row]} of {name} is not a whole record number and a position. {NEEDED}")
    if geographic and (np.abs(values[:, 1:]) > (360, 90)).any():
        raise EpsiError(f"{name} has a longitude or latitude that is not in decimal degrees.")
    values = np.unique(values, axis=0)
    unit = 1.0 if geographic else table.unit(columns["x"], LENGTHS)
    by_point = table.column_named(RECORD[0]) is None and table.column_named(RECORD[1]) is not None
    return Navigation(name, values[:, 0].astype(np.int64), values[:, 1:] * unit, geographic, by_point)
