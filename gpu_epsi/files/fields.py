"""Where the trace header's fields lie: by the standard and its first extension, by the file, or by the user."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.formats import TRACE_HEADER
from gpu_epsi.survey.headers import COORDINATES, DEPTHS, HEADERS, scalar_factor


class Place(NamedTuple):
    byte: int  # the first, counted from one
    kind: str  # one of `KINDS`; or "e6", a mantissa and a power of ten
    scaled: bool = True  # by the field's scalar, unless it is a float

    @property
    def size(self) -> int:
        return 4 if self.kind == "ibm" else int(self.kind[1])

    @property
    def is_float(self) -> bool:
        return self.kind[0] in "fe" or self.kind == "ibm"

    @property
    def holds_true_values(self) -> bool:
        return self.is_float or not self.scaled

    def __str__(self) -> str:
        return f"{self.byte}:{self.kind}"


Moved = Mapping[str, Place | None]  # None is a field that the user says to ignore
Places = dict[str, list[Place]]  # of each field; a later one overrides where it is not zero
KINDS = ("i2", "i4", "i8", "u2", "u4", "f4", "f8", "ibm")
STANDARD = {name: Place(*place) for name, place in {
    "sequence": (1, "i4"), "file_sequence": (5, "i4"), "record": (9, "i4"), "channel": (13, "i4"),
    "source_point": (17, "i4"), "ensemble": (21, "i4"), "kind": (29, "i2"), "offset": (37, "i4"),
    "receiver_elevation": (41, "i4"), "surface_elevation": (45, "i4"), "source_depth": (49, "i4"),
    "water_depth": (61, "i4"), "receiver_water_depth": (65, "i4"), "depth_scalar": (69, "i2"), "scalar": (71, "i2"),
    "sx": (73, "i4"), "sy": (77, "i4"), "gx": (81, "i4"), "gy": (85, "i4"), "units": (89, "i2"), "delay": (109, "i2"),
    "count": (115, "u2"), "interval": (117, "u2"), "weight": (169, "i2"), "shot_point": (197, "i4"),
    "shot_point_scalar": (201, "i2"), "transduction": (205, "e6"), "time_scalar": (215, "i2"),
}.items()}  # fmt: skip
EXTENSION = {name: Place(TRACE_HEADER + byte, kind) for name, (byte, kind) in {
    "sequence": (1, "i8"), "file_sequence": (9, "i8"), "record": (17, "i8"), "ensemble": (25, "i8"),
    "receiver_elevation": (33, "f8"), "receiver_depth": (41, "f8"), "surface_elevation": (49, "f8"),
    "source_depth": (57, "f8"), "water_depth": (81, "f8"), "receiver_water_depth": (89, "f8"), "sx": (97, "f8"),
    "sy": (105, "f8"), "gx": (113, "f8"), "gy": (121, "f8"), "offset": (129, "f8"), "interval": (145, "f8"),
}.items()}  # fmt: skip
EXTENSION_NAME = slice(TRACE_HEADER + 232, TRACE_HEADER + 240)
READ = (*(HEADERS.names or ()), "time_scalar", "shot_point_scalar")
OTHER_NAMES = {  # Seismic Unix's, and spelt out
    "fldr": "record", "ffid": "record", "tracf": "channel", "ep": "source_point", "trid": "kind", "scalco": "scalar",
    "gelev": "receiver_elevation", "selev": "surface_elevation", "sdepth": "source_depth", "cdp": "ensemble",
    "swdep": "water_depth", "gwdep": "receiver_water_depth", "scalel": "depth_scalar", "counit": "units",
    "delrt": "delay", "dt": "interval", "trwf": "weight", "source_x": "sx", "source_y": "sy", "receiver_x": "gx",
    "receiver_y": "gy", "group_x": "gx", "group_y": "gy", "sp": "shot_point",
}  # fmt: skip
SCALARS = dict.fromkeys(COORDINATES, "scalar") | dict.fromkeys(DEPTHS, "depth_scalar")
SCALARS |= {"delay": "time_scalar", "shot_point": "shot_point_scalar"}
LARGEST = 1e15  # of a float in a header; beyond it the bytes hold something else


def parse_places(stated: str | Iterable[str] | Mapping[str, str] | None) -> Moved:
    """From "NAME=BYTE:TYPE" or "NAME=none", or several of them, or a mapping from each NAME to the rest."""
    if isinstance(stated, Mapping):
        stated = [f"{name}={place}" for name, place in stated.items()]
    moved: dict[str, Place | None] = {}
    for text in stated if isinstance(stated, Iterable) and not isinstance(stated, str) else [stated] * bool(stated):
        match = re.fullmatch(r"([\w-]+)=(?:none|(\d{1,9})(?::(\w+))?)", re.sub(r"\s", "", str(text).lower()))
        if not match:
            raise EpsiError(f"--header takes NAME=BYTE:TYPE, such as offset=181:i4, not {text!r}.")
        name = match[1].replace("-", "_")
        name = OTHER_NAMES.get(name, name)
        if name not in READ:
            raise EpsiError(f"--header knows no field {match[1]!r}. The fields are {', '.join(READ)}.")
        if match[3] and match[3] not in KINDS:
            raise EpsiError(f"--header {text}: the type must be one of {', '.join(KINDS)}.")
        usual = STANDARD[name].kind if name in STANDARD else "i4"
        place = Place(int(match[2]), match[3] or usual) if match[2] else None
        if moved.setdefault(name, place) != place:
            raise EpsiError(f"--header gives {name} two places. Drop one.")
    if "receiver_depth" in moved or "receiver_elevation" in moved:  # two ways to state one thing
        moved = {"receiver_depth": None, "receiver_elevation": None} | moved
    return moved


def is_first_extension(header: bytes) -> bool:
    """By its name, in either character set and any order of bytes. Some writers leave that empty."""
    name = header[EXTENSION_NAME]
    known = [sorted("SEG00001".encode(code)) for code in ("ascii", "cp037")]
    return len(name) == 8 and (not any(name) or sorted(name) in known)


def standard_places(extended: bool = False) -> Places:
    tables = (STANDARD, EXTENSION) if extended else (STANDARD,)
    return {name: [table[name] for table in tables if name in table] for name in STANDARD | EXTENSION}


class HeaderMap:
    """Reads and writes the fields of `headers[trace, byte]`."""

    def __init__(
        self, order: str, size: int = TRACE_HEADER, places: Places | None = None, moved: Moved | None = None
    ) -> None:
        self._order, self.moved = order, moved or {}
        for name, place in self.moved.items():
            if place and not 1 <= place.byte <= size - place.size + 1:
                raise EpsiError(f"--header {name}={place} lies outside the trace header, whose bytes are 1 to {size}.")
        self.places = (places or standard_places()) | {name: [own] if own else [] for name, own in self.moved.items()}
        self.type = np.dtype([(name, self._type_of(name)) for name in HEADERS.names or ()])

    def _type_of(self, name: str) -> np.dtype:
        is_length = name in ("offset", "interval", *COORDINATES, *DEPTHS)
        exact = is_length and any(place.holds_true_values for place in self.places[name])
        return np.dtype("f8") if exact else HEADERS[name]

    def _view(self, headers: np.ndarray, place: Place) -> np.ndarray:
        kind = self._order + ("u4" if place.kind == "ibm" else place.kind)
        return headers[:, place.byte - 1 : place.byte - 1 + place.size].view(kind)[:, 0]

    def stored(self, headers: np.ndarray, place: Place) -> np.ndarray:
        if place.kind == "e6":
            mantissa, power = (self._view(headers, Place(place.byte + 4 * i, ("i4", "i2")[i])) for i in range(2))
            values = mantissa * 10.0 ** power.clip(-30, 30)
        elif place.kind == "ibm":
            from gpu_epsi.backends.loops.ibm import from_ibm  # Numba takes a moment to load

            values = from_ibm(self._view(headers, place))
        else:
            values = self._view(headers, place)
        with np.errstate(invalid="ignore"):
            return np.where(np.abs(values) < LARGEST, values, 0).astype(float) if place.is_float else values

    def _unit(self, headers: np.ndarray, name: str, place: Place) -> np.ndarray | None:
        """True values are divided by the scalar that will be applied to the field."""
        return scalar_factor(self.get(headers, SCALARS[name])) if place.holds_true_values and name in SCALARS else None

    def get(self, headers: np.ndarray, name: str) -> np.ndarray:
        """In the units of the field's scalar."""
        values = np.zeros(len(headers), np.int16)
        for index, place in enumerate(self.places[name]):
            own, unit = self.stored(headers, place), self._unit(headers, name, place)
            own = own if unit is None else own / unit
            values = np.where(own != 0, own, values) if index else own
        return values

    def put(self, headers: np.ndarray, name: str, values: np.ndarray | float) -> None:
        """A place that overrides another is changed only if it is in use."""
        for index, place in enumerate(self.places[name]):
            if index and not self.stored(headers, place).any():
                continue
            unit = self._unit(headers, name, place)
            stored = np.broadcast_to(values if unit is None else values * unit, len(headers))
            if place.kind == "ibm":
                from gpu_epsi.backends.loops.ibm import to_ibm

                stored = to_ibm(stored)
            with np.errstate(all="ignore"):
                self._view(headers, place)[:] = stored if place.is_float else np.round(stored)

    def table(self, headers: np.ndarray) -> np.ndarray:
        table = np.empty(len(headers), self.type)
        for name in HEADERS.names or ():
            values = self.get(headers, name)
            if self.type[name].kind in "iu" and not np.can_cast(values.dtype, self.type[name]):
                limits = np.iinfo(self.type[name])
                values = np.round(values.astype(float)).clip(limits.min, limits.max)
            table[name] = values
        table["delay"] *= 1e-3 * scalar_factor(self.get(headers, "time_scalar"))
        if table["shot_point"].any():
            table["shot_point"] *= scalar_factor(self.get(headers, "shot_point_scalar"))
        return table

    def place_of(self, name: str, headers: np.ndarray) -> Place | None:
        """Where these headers hold the field."""
        places = self.places[name]
        return next(
            (place for place in places[:0:-1] if self.stored(headers, place).any()), places[0] if places else None
        )
