"""The midpoint gathers of a file: its own, if it is sorted so, or else those that we sort its shots into."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_epsi.api.inputs import Scan, Stated, interval
from gpu_epsi.errors import EpsiError
from gpu_epsi.files.fields import Place
from gpu_epsi.files.reading import open_seismic
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.progress import log
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.headers import FOOT
from gpu_epsi.survey.kinds import coded_as_seismic

ENSEMBLE = Place(21, "i4")
FEWEST_TRACES = 6
WIDEST_BIN = 25.0  # m; within one, dips must not shift the traces against each other


class Gather(NamedTuple):
    traces: np.ndarray  # of the input
    offsets: np.ndarray  # their sizes, m, increasing
    key: float  # its number in the headers, or its midpoint in metres along the line


class Sorted(NamedTuple):
    scan: Scan
    dt: float
    gathers: list[Gather]

    def read(self, gather: Gather) -> np.ndarray:
        return self.scan.file.read(gather.traces)

    def start(self, gather: Gather) -> float:
        return float(self.scan.headers["delay"][gather.traces[0]])


def _gathers(traces: np.ndarray, offsets: np.ndarray, groups: np.ndarray, keys: np.ndarray) -> list[Gather]:
    order = np.lexsort((offsets, groups))
    parts = np.split(order, 1 + np.flatnonzero(np.diff(groups[order])))
    return [Gather(traces[own], offsets[own], float(keys[own].mean())) for own in parts]


def _as_stored(scan: Scan, numbers: np.ndarray, feet: bool) -> list[Gather]:
    """Runs of one number, if they are gathers."""
    traces = np.flatnonzero(coded_as_seismic(scan.headers["kind"]) & (scan.levels > 0))
    if not len(traces):
        return []
    offsets, runs = (
        scan.headers["offset"][traces] * (FOOT if feet else 1.0),
        np.cumsum(np.r_[0, np.diff(numbers[traces]) != 0]),
    )
    distinct = len(np.unique(runs + 1j * offsets))
    if distinct < FEWEST_TRACES * (runs[-1] + 1) or distinct < 0.7 * len(traces):
        return []
    return _gathers(traces, np.abs(offsets), runs, numbers[traces])


def _are_shots(scan: Scan, gathers: list[Gather]) -> bool:
    fullest = scan.headers[max(gathers, key=lambda gather: len(gather.traces)).traces]
    placed = scan.headers["sx"].any() or scan.headers["sy"].any()
    return bool(placed and not np.ptp(fullest["sx"]) and not np.ptp(fullest["sy"]))


def _by_midpoint(geometry: Geometry) -> list[Gather]:
    if geometry.flat:
        return _gathers(geometry.trace, geometry.distance, geometry.shot, geometry.shot + 1)
    gathers = []
    for line in map(geometry.select, geometry.sublines):
        halves = line.shot + line.receiver
        width = max(1, min(round(2 * line.shot_step), int(2 * WIDEST_BIN / line.dx)))
        gathers += _gathers(line.trace, line.distance, halves // width, halves * line.dx / 2)
    return gathers


def midpoint_gathers(path: Path, name: str, stated: Stated) -> Sorted:
    scan, given = Scan.of(path, name, stated.moved), stated.acquisition
    dt, feet, doubts = interval(scan.file, stated.dt), given.feet or scan.file.feet, list(scan.file.doubts)
    gathers: list[Gather] = []
    if scan.file.shape is None and given.near_offset is None and given.shot_spacing is None and not given.navigation:
        file = open_seismic(path, name, {**stated.moved, "record": ENSEMBLE})
        numbers = np.concatenate(
            [file.block(np.arange(file.traces)[span])[0]["record"] for span in file.blocks(np.arange(file.traces))]
        )
        gathers = _as_stored(scan, numbers, feet)
    if not gathers or _are_shots(scan, gathers):
        try:
            line, doubts = scan.line(stated, dt, keep_faint=True)
            gathers = _by_midpoint(line.geometry)
        except EpsiError:
            if not (gathers := _as_stored(scan, scan.headers["record"], feet)):
                raise
            doubts.append(Finding(Kind.RECORDS_AS_GATHERS))
    for doubt in doubts:
        if doubt.kind is not Kind.GAIN_CONTROL:
            log.warning("%s", doubt)
    gathers = [gather for gather in gathers if len(np.unique(gather.offsets)) >= FEWEST_TRACES]
    if not gathers:
        raise EpsiError(f"No midpoint gather of {name} has {FEWEST_TRACES} live traces at different offsets.")
    return Sorted(scan, dt, gathers)
