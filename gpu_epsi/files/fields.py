"""Where the trace header's fields lie: in the standard, in revision 2's first extension, or where the user says."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.formats import TRACE_HEADER
from gpu_epsi.survey.headers import COORDINATES, DEPTHS, HEADERS, scalar_factor


class Place(NamedTuple):
    byte: int  # the first, counted from one
    kind: str

    @property
    def size(self) -> int:
        return 4 if self.kind == "ibm" else int(self.kind[1])

    @property
    def is_float(self) -> bool:
        return self.kind[0] == "f" or self.kind == "ibm"

    def __str__(self) -> str:
        return f"{self.byte}:{self.kind}"


Moved = Mapping[str, Place | None]  # None is a field that the user says to ignore
KINDS = ("i2", "i4", "i8", "u2", "u4", "f4", "f8", "ibm")
STANDARD = {name: Place(*place) for name, place in {
    "sequence": (1, "i4"), "file_sequence": (5, "i4"), "record": (9, "i4"), "channel": (13, "i4"),
    "source_point": (17, "i4"), "kind": (29, "i2"), "offset": (37, "i4"), "receiver_elevation": (41, "i4"),
    "source_depth": (49, "i4"), "water_depth": (61, "i4"), "receiver_water_depth": (65, "i4"),
    "depth_scalar": (69, "i2"), "scalar": (71, "i2"), "sx": (73, "i4"), "sy": (77, "i4"), "gx": (81, "i4"),
    "gy": (85, "i4"), "units": (89, "i2"), "delay": (109, "i2"), "count": (115, "u2"), "interval": (117, "i2"),
    "weight": (169, "i2"), "time_scalar": (215, "i2"),
}.items()}  # fmt: skip
EXTENSION = {name: Place(TRACE_HEADER + byte, kind) for name, (byte, kind) in {
    "sequence": (1, "i8"), "file_sequence": (9, "i8"), "record": (17, "i8"), "receiver_elevation": (33, "f8"),
    "source_depth": (57, "f8"), "water_depth": (81, "f8"), "receiver_water_depth": (89, "f8"), "sx": (97, "f8"),
    "sy": (105, "f8"), "gx": (113, "f8"), "gy": (121, "f8"), "offset": (129, "f8"), "interval": (145, "f8"),
}.items()}  # fmt: skip
RECEIVER_DEPTH = Place(TRACE_HEADER + 41, "f8")  # which only the extension has
EXTENSION_NAME = slice(TRACE_HEADER + 232, TRACE_HEADER + 240)
READ = (*(HEADERS.names or ()), "time_scalar")
OTHER_NAMES = {  # Seismic Unix's, and spelt out
    "fldr": "record", "ffid": "record", "tracf": "channel", "ep": "source_point", "trid": "kind", "scalco": "scalar",
    "gelev": "receiver_elevation", "receiver_depth": "receiver_elevation", "sdepth": "source_depth",
    "swdep": "water_depth", "gwdep": "receiver_water_depth", "scalel": "depth_scalar", "counit": "units",
    "delrt": "delay", "dt": "interval", "trwf": "weight", "source_x": "sx", "source_y": "sy", "receiver_x": "gx",
    "receiver_y": "gy", "group_x": "gx", "group_y": "gy",
}  # fmt: skip
SCALARS = dict.fromkeys(COORDINATES, "scalar") | dict.fromkeys(DEPTHS, "depth_scalar")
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
        place = Place(int(match[2]), match[3] or STANDARD[name].kind) if match[2] else None
        if place and place.kind not in KINDS:
            raise EpsiError(f"--header {text}: the type must be one of {', '.join(KINDS)}.")
        if moved.setdefault(name, place) != place:
            raise EpsiError(f"--header gives {name} two places. Drop one.")
    return moved


def is_first_extension(header: bytes) -> bool:
    """By its name, in either character set and any order of bytes. Some writers leave that empty."""
    name = header[EXTENSION_NAME]
    known = [sorted("SEG00001".encode(code)) for code in ("ascii", "cp037")]
    return len(name) == 8 and (not any(name) or sorted(name) in known)


class HeaderMap:
    """Reads and writes the fields of `headers[trace, byte]`."""

    def __init__(
        self, order: str, size: int = TRACE_HEADER, extended: bool = False, moved: Moved | None = None
    ) -> None:
        self._order, self.moved = order, moved or {}
        for name, place in self.moved.items():
            if place and not 1 <= place.byte <= size - place.size + 1:
                raise EpsiError(f"--header {name}={place} lies outside the trace header, whose bytes are 1 to {size}.")
        self._places = {**STANDARD, **self.moved}
        self._extension = {name: place for name, place in EXTENSION.items() if extended and name not in self.moved}
        floats = {name for name, place in (self._places | self._extension).items() if place and place.is_float}
        lengths = {"offset", "interval", *SCALARS}
        self.type = np.dtype(
            [(name, "f8" if name in floats & lengths else HEADERS[name]) for name in HEADERS.names or ()]
        )

    def _view(self, headers: np.ndarray, place: Place) -> np.ndarray:
        kind = self._order + ("u4" if place.kind == "ibm" else place.kind)
        return headers[:, place.byte - 1 : place.byte - 1 + place.size].view(kind)[:, 0]

    def _stored(self, headers: np.ndarray, place: Place | None) -> np.ndarray:
        if place is None:
            return np.zeros(len(headers), int)
        values = self._view(headers, place)
        if place.kind == "ibm":
            from gpu_epsi.backends.loops.ibm import from_ibm  # Numba takes a moment to load

            values = from_ibm(values)
        with np.errstate(invalid="ignore"):
            return np.where(np.abs(values) < LARGEST, values, 0).astype(float) if place.is_float else values

    def _unit(self, headers: np.ndarray, name: str, place: Place | None) -> np.ndarray | int:
        """Floats hold true values, so they are divided by the scalar that will be applied to the field."""
        if not (place and place.is_float and name in SCALARS):
            return 1
        return scalar_factor(self._stored(headers, self._places[SCALARS[name]]))

    def get(self, headers: np.ndarray, name: str) -> np.ndarray:
        place = self._places[name]
        values = self._stored(headers, place)
        values = values / self._unit(headers, name, place) if place and place.is_float else values
        if place := self._extension.get(name):
            exact = self._stored(headers, place)
            if name == "receiver_elevation":
                exact = np.where(exact != 0, exact, -self._stored(headers, RECEIVER_DEPTH))
            values = np.where(exact != 0, exact / self._unit(headers, name, place), values)
        return values

    def put(self, headers: np.ndarray, name: str, values: np.ndarray | float) -> None:
        """The extension is changed only if it is in use."""
        extension = self._extension.get(name)
        for place in (self._places[name], extension if extension and self._stored(headers, extension).any() else None):
            if place:
                stored = np.broadcast_to(values * self._unit(headers, name, place), len(headers))
                if place.kind == "ibm":
                    from gpu_epsi.backends.loops.ibm import to_ibm

                    stored = to_ibm(stored)
                with np.errstate(all="ignore"):
                    self._view(headers, place)[:] = stored if place.is_float else np.round(stored)

    def table(self, headers: np.ndarray) -> np.ndarray:
        table = np.empty(len(headers), self.type)
        for name in HEADERS.names or ():
            values = self.get(headers, name)
            if self.type[name].kind == "i" and not np.can_cast(values.dtype, self.type[name]):
                limits = np.iinfo(self.type[name])
                values = np.round(values.astype(float)).clip(limits.min, limits.max)
            table[name] = values
        table["delay"] *= 1e-3 * scalar_factor(self.get(headers, "time_scalar"))
        return table

    def place_of(self, name: str, headers: np.ndarray) -> Place | None:
        """Where these headers hold the field."""
        extension = self._extension.get(name)
        return extension if extension and self._stored(headers, extension).any() else self._places[name]
