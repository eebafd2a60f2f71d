"""The midpoint gathers of a file: its own, if it is sorted so, or else those that we sort its shots into."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_epsi.api.inputs import Scan, Stated, interval
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.errors import EpsiError
from gpu_epsi.files.velocities import Velocities
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.progress import log
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.positions import distances

FEWEST_TRACES = 6
WIDEST_BIN = 25.0  # m; within one, dips must not shift the traces against each other


class Gather(NamedTuple):
    traces: np.ndarray  # of the input
    offsets: np.ndarray  # their sizes, m, increasing
    key: float  # its number in the headers, or its midpoint in metres along the line
    midpoint: complex  # x + iy, m; NaN where the headers have no coordinates


class Sorted(NamedTuple):
    scan: Scan
    dt: float
    gathers: list[Gather]
    by_number: bool  # their keys are numbers, and not metres
    feet: bool

    def start(self, gather: Gather) -> float:
        """The time of the first sample that `read` gives."""
        return float(self.scan.headers["delay"][gather.traces].min())

    def _late(self, gather: Gather) -> np.ndarray:
        return np.asarray((self.scan.headers["delay"][gather.traces] - self.start(gather)) / self.dt)

    def read(self, gather: Gather) -> np.ndarray:
        """With the headers' gains, on one axis of time."""
        return self.aligned(gather, self.scan.file.read(gather.traces))

    def aligned(self, gather: Gather, recorded: np.ndarray) -> np.ndarray:
        traces, late = recorded * self.scan.gains.relative[gather.traces, None], self._late(gather)
        return host_backend(double=True).warp(traces, 0.0, -late) if late.any() else traces

    def as_recorded(self, gather: Gather, traces: np.ndarray) -> np.ndarray:
        """The inverse of `aligned`."""
        traces, late = traces / self.scan.gains.relative[gather.traces, None], self._late(gather)
        return host_backend(double=True).warp(traces, 0.0, late) if late.any() else traces

    def _readings(self, key: str) -> list[np.ndarray]:
        """What a table's first column may mean, under its heading, for each gather. The likeliest is first."""
        own = np.array([gather.key for gather in self.gathers])
        numbers = np.array([self.scan.headers["ensemble"][gather.traces].mean() for gather in self.gathers])
        points = np.array([gather.midpoint for gather in self.gathers])
        placed = np.isfinite(points).all()
        along = [np.abs(points - points[0])] if self.by_number and placed else []
        if key == "cdp":
            return [own] if self.by_number else [numbers] if np.ptp(numbers) else []
        if key == "metres":
            return [*(along if self.by_number else [own]), *([points.real] if placed else [])]
        return [own, *([numbers] if np.ptp(numbers) else [])]

    def keys_in(self, table: Velocities) -> np.ndarray:
        """Where each gather lies in the table. Of the readings of its first column, that whose span fits it best."""
        keys = table.keys
        if len(keys) == 1:
            return np.full(len(self.gathers), keys[0])

        def overlap(reading: np.ndarray) -> float:
            common = min(reading.max(), keys[-1]) - max(reading.min(), keys[0])
            return float(common / (max(reading.max(), keys[-1]) - min(reading.min(), keys[0])))

        readings, what = (
            self._readings(table.key),
            {"cdp": "CDP numbers", "metres": "positions"}.get(table.key, "gathers"),
        )
        if not readings:
            remedy = "midpoint, in metres along the line" if table.key == "cdp" else "cdp, with the gathers' numbers"
            raise EpsiError(
                f"{table.name} goes by {what}, which {self.scan.file.name} lacks. Head that column {remedy}."
            )
        best = max(readings, key=overlap)
        if overlap(best) < 0:
            raise EpsiError(
                f"The {what} of {table.name} run from {keys[0]:g} to {keys[-1]:g}, and those of {self.scan.file.name} "
                f"from {readings[0].min():g} to {readings[0].max():g}. Check the table, and its first column's heading."
            )
        return best


def _gathers(
    traces: np.ndarray, offsets: np.ndarray, groups: np.ndarray, keys: np.ndarray, points: np.ndarray
) -> list[Gather]:
    order = np.lexsort((offsets, groups))
    parts = np.split(order, 1 + np.flatnonzero(np.diff(groups[order])))
    return [Gather(traces[own], offsets[own], float(keys[own].mean()), complex(points[own].mean())) for own in parts]


def _runs(numbers: np.ndarray, sizes: np.ndarray) -> np.ndarray | None:
    """Of one number, if they are gathers."""
    runs = np.cumsum(np.r_[0, np.diff(numbers) != 0])
    distinct = len(np.unique(runs + 1j * sizes))
    return None if distinct < FEWEST_TRACES * (runs[-1] + 1) or distinct < 0.7 * len(runs) else runs


def _as_stored(scan: Scan, field: str, feet: bool) -> tuple[list[Gather], list[Finding]]:
    traces = np.flatnonzero(scan.roles().live)
    headers = scan.headers[traces]
    sizes = headers["offset"] if headers["offset"].any() else headers["gx"] - 1.0 * headers["sx"] + 1e-3 * headers["gy"]
    if not len(traces) or (runs := _runs(headers[field], sizes)) is None:
        return [], []
    offsets, points, doubts = distances(headers, feet)
    return _gathers(traces, offsets, runs, headers[field], points), doubts


def _are_shots(scan: Scan, gathers: list[Gather]) -> bool:
    fullest = scan.headers[max(gathers, key=lambda gather: len(gather.traces)).traces]
    placed = scan.headers["sx"].any() or scan.headers["sy"].any()
    return bool(placed and not np.ptp(fullest["sx"]) and not np.ptp(fullest["sy"]))


def _by_midpoint(geometry: Geometry) -> list[Gather]:
    def points(part: Geometry) -> np.ndarray:
        middle = (part.layout["source"] + part.layout["receiver"]) / 2
        return np.asarray(middle if "coordinates" in part.origin or "navigation" in part.origin else middle * np.nan)

    if geometry.flat:
        return _gathers(geometry.trace, geometry.distance, geometry.shot, geometry.shot + 1, points(geometry))
    gathers = []
    for line in map(geometry.select, geometry.sublines):
        halves = line.shot + line.receiver
        width = max(1, min(round(2 * line.shot_step), int(2 * WIDEST_BIN / line.dx)))
        gathers += _gathers(line.trace, line.distance, halves // width, halves * line.dx / 2, points(line))
    return gathers


def midpoint_gathers(path: Path, name: str, stated: Stated) -> Sorted:
    scan, given = Scan.of(path, name, stated.moved), stated.acquisition
    dt, feet, by_number = interval(scan.file, stated.dt), given.feet or scan.file.feet, True
    gathers, doubts = list[Gather](), list[Finding]()
    if scan.file.shape is None and given.near_offset is None and given.shot_spacing is None and not given.navigation:
        gathers, doubts = _as_stored(scan, "ensemble", feet)
    if gathers and not _are_shots(scan, gathers):
        doubts = scan.doubts(stated, dt) + doubts
    else:
        try:
            line, doubts = scan.line(stated, dt, keep_faint=True)
            gathers, by_number = _by_midpoint(line.geometry), False
        except EpsiError:
            gathers, doubts = _as_stored(scan, "record", feet)
            if not gathers:
                raise
            doubts = [*scan.doubts(stated, dt), *doubts, Finding(Kind.RECORDS_AS_GATHERS)]
    for doubt in doubts:
        if doubt.kind is not Kind.GAIN_CONTROL:
            log.warning("%s", doubt)
    gathers = [gather for gather in gathers if len(np.unique(gather.offsets)) >= FEWEST_TRACES]
    if not gathers:
        raise EpsiError(f"No midpoint gather of {name} has {FEWEST_TRACES} live traces at different offsets.")
    return Sorted(scan, dt, gathers, by_number, feet)
