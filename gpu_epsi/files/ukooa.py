"""Source positions from UKOOA P1/90, the usual exchange format of marine navigation."""

import re
from collections import defaultdict

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.survey.headers import FOOT, Navigation

# Columns, counted from zero.
LINE, POINT, LATITUDE, LONGITUDE = slice(1, 13), slice(19, 25), slice(25, 35), slice(35, 46)
EASTING, NORTHING, VALUE = slice(46, 55), slice(55, 64), slice(32, 80)
ANGLES = r"[ \d.]{9}[NS][ \d.]{10}[EW]"
RECORD = re.compile(rf"[A-GI-QS-Z].{{18}}[ \d-]{{5}}[ \d]({ANGLES}| {{21}}(?=[ \d.-]{{18}}))")
KINDS = "SZVA"  # the centre of the source; failing that, points that move with it: "other", the vessel, its antenna


def is_p190(text: str) -> bool:
    lines = [line for line in text.splitlines()[:5000] if line.strip() and line[0] not in "HR"]
    return 2 * sum(bool(RECORD.match(line)) for line in lines) > len(lines)


def _degrees(text: str) -> float:
    """From degrees, minutes and seconds, or decimal degrees; and a letter for the hemisphere."""
    digits, sign, whole = text[:-1], -1 if text[-1] in "SW" else 1, len(text) - 8
    if "." in digits[: whole + 1]:
        return sign * float(digits)
    seconds = float(digits[whole + 2 :]) / (1 if "." in digits else 100)
    return sign * (int(digits[:whole].strip() or 0) + int(digits[whole : whole + 2].strip() or 0) / 60 + seconds / 3600)


def _metres_to_a_unit(lines: list[str]) -> float:
    for line in lines:
        if line.startswith("H2000"):
            if factor := re.search(r"\d*\.\d+", line[VALUE]):
                return float(factor[0]) or 1.0
            return FOOT if re.search("f(ee|oo)?t", line[VALUE], re.I) else 1.0
    return 1.0


def _position(line: str, unit: float | None) -> tuple[float, float]:
    """On the grid, where a field without a point has an implied decimal; or without a `unit`, in degrees."""
    if unit is None:
        return _degrees(line[LONGITUDE]), _degrees(line[LATITUDE])
    east, north = (float(line[part]) * unit / (1 if "." in line[part] else 10) for part in (EASTING, NORTHING))
    return east, north


def read_p190(text: str, name: str) -> Navigation:
    lines = text.splitlines()
    kind = next((kind for kind in KINDS if any(RECORD.match(line) for line in lines if line[:1] == kind)), None)
    if kind is None:
        raise EpsiError(f"{name} is a P1/90 file with no positions of the source or the vessel (records S or V).")
    records = {number: line for number, line in enumerate(lines, 1) if line[:1] == kind}
    on_grid = all(line[EASTING].strip(" 0.") or not line[LATITUDE].strip(" 0.NS") for line in records.values())
    unit, rows = _metres_to_a_unit(lines) if on_grid else None, defaultdict[str, list[tuple[float, ...]]](list)
    for number, line in records.items():
        try:
            missing = not line[LATITUDE.start : NORTHING.stop].strip()
            rows[line[LINE].strip()] += [] if missing else [(int(line[POINT]), *_position(line, unit))]
        except (ValueError, IndexError) as error:
            raise EpsiError(f"Line {number} of {name} does not keep to P1/90's columns: {line[:64]!r}.") from error
    if len(rows) > 1:
        raise EpsiError(
            f"{name} holds {len(rows)} lines, such as {' and '.join(list(rows)[:2])}. Keep the records of one."
        )
    values = np.unique(np.array(next(iter(rows.values()))).reshape(-1, 3), axis=0)
    return Navigation(name, values[:, 0].astype(np.int64), values[:, 1:], not on_grid, by_point=True)
