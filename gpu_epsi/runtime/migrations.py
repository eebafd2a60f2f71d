"""What earlier releases stored in a checkpoint, as this one would have. Nothing else knows their formats."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_epsi.findings import Kind
from gpu_epsi.runtime.checkpoint import Checkpoint
from gpu_epsi.runtime.plan import Handover, Plan
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.measures import evenly

VERSION_1_FINDINGS = {  # it stored sentences
    r"No surface multiples were found, so": Kind.NO_MULTIPLES,
    r"The data are spatially aliased at (\S+) m": Kind.ALIASED,
    r"The wavelet fills its window": Kind.FULL_WINDOW,
    r"The fit stalled at a relative residual of ([^:]+):": Kind.STALLED,
    r"The data hold a direct wave": Kind.RAW_TAKEN_AS_CLEAN,
}
PILOT_GATHERS, WAVELET_TAIL = 8, {"": 0.24, "raw ": 0.45}  # of versions 1 and 2; the second is at least so many seconds


def has_editing(identity: dict[str, Any]) -> bool:
    """Version 1 was begun without it, and must go on so."""
    return "editing" in identity


class _ByMidpoint(Plan):
    """Versions 1 and 2 gave each trace of a square to the window whose centre was nearest to its midpoint."""

    def _places(self, window: Geometry) -> np.ndarray:
        return 2 * window.shot - window.offset

    def handover(self, index: int, window: Geometry) -> Handover:
        return Handover(np.zeros(0, int), np.zeros(0))


def stored_plan(geometry: Geometry, layout: dict[str, Any]) -> Plan:
    """A resumed run keeps its checkpoint's windows."""
    sizes = geometry, layout["width"], tuple(layout["starts"]), layout["margin"]
    if "swaths" in layout:
        return Plan(*sizes, layout["swaths"], layout["handed_over"])
    return Plan(*sizes, 1, 0.2 if layout.get("banded") else 0.5) if layout.get("by_shot") else _ByMidpoint(*sizes)


def record_values(values: dict[str, Any], field: bool) -> dict[str, Any]:
    """A window's record. Version 1 told raw data from clean only by the setting `field`; version 2, by their nature.

    The share of primaries that they stored was their guard's own, and is measured anew.
    """

    def finding(stored: Any) -> Any:
        if not isinstance(stored, str):
            return stored
        match, kind = next(
            (found, kind) for text, kind in VERSION_1_FINDINGS.items() if (found := re.match(text, stored))
        )
        return kind.name, list(map(float, match.groups()))

    point_source = values.get("point_source", values.get("nature", "FORCED" if field else "CLEAN") != "CLEAN")
    kept = {name: value for name, value in values.items() if name not in ("nature", "shaping", "primaries_kept")}
    return kept | {"findings": list(map(finding, values["findings"])), "point_source": point_source}


@dataclass(frozen=True)
class OldLassos:
    """One window's store, in which Lassos of versions 1 and 2 are put back on the grid that they were solved on.

    They were flat indices with no shape, and wavelets with no first lag, for data with a peak of one.
    """

    saved: Checkpoint
    window: Window
    plan: Plan

    def save(self, name: str, arrays: dict[str, np.ndarray]) -> None:
        self.saved.save(name, arrays)

    def _axes(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The stations of the response's rows and columns."""
        geometry = self.window.geometry
        if geometry.flat:
            return np.arange(-geometry.reach, geometry.reach + 1), geometry.shots
        stations = np.arange(min(geometry.shot.min(), geometry.receiver.min()), geometry.stations)
        if "pilot" not in name:
            return stations, stations
        known, trusted = np.zeros((len(stations),) * 2, bool), self.window.trusted
        known[geometry.shot[trusted] - stations[0], geometry.receiver[trusted] - stations[0]] = True
        fold = (known | known.T).sum(axis=0)
        fullest = stations[fold >= 0.6 * fold.max()]
        return stations, fullest[evenly(len(fullest), PILOT_GATHERS)]

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        prefix, arrays = next(((p, found) for p in WAVELET_TAIL if (found := self.saved.load(p + name))), ("", None))
        if arrays is None or "shape" in arrays:
            return arrays
        samples, dx, (rows, columns) = self.window.samples_from_zero, self.window.geometry.dx, self._axes(name)
        # The wavelet's lead was half of its tail, unless the tail had its least length.
        taps, least_tail = len(arrays["wavelet"]) - 1, round(min(WAVELET_TAIL[prefix] / self.window.dt, samples / 4))
        shape = samples, len(rows), len(columns)
        # The pilots of raw lines and of bands took a part whose extent depended on their data, and was not stored.
        on_grid = (
            not prefix
            and (isinstance(self.plan, _ByMidpoint) or self.window.geometry.flat)
            and "grid" not in name
            and arrays["support"].max(initial=0) < np.prod(shape)
        )
        return {
            "wavelet": arrays["wavelet"] * dx,
            "first_lag": np.array(-max(0, min(taps - least_tail, round(taps / 3)))),
            "peak": np.array(1.0),
            "support": arrays["support"][: None if on_grid else 0],
            "values": arrays["values"][: None if on_grid else 0],
            "shape": np.array(shape),
            "shots": dx * rows,
            "receivers": dx * columns,
            "history": arrays["history"],
        }


def resumed_lassos(saved: Checkpoint, window: Window, plan: Plan) -> OldLassos | None:
    """For a window that version 1 or 2 began. Its archives tell, since a later run may have begun others."""
    return OldLassos(saved, window, plan) if any(saved.lacks(name, "shape") for name in saved.names()) else None
