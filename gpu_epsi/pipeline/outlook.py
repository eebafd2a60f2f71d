"""What a few shots say of a whole line before any solving: its nature, and the memory that its windows need."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.conditioning.band import low_cut, signal_band
from gpu_epsi.findings import Nature
from gpu_epsi.infill.sections import subdivisions
from gpu_epsi.pipeline.along_line import PILOT_STATIONS, by_wavelet_alone
from gpu_epsi.pipeline.predictors import device_cubes, station_route
from gpu_epsi.pipeline.verdict import Sample, evident_nature
from gpu_epsi.runtime.plan import Demand, Needs
from gpu_epsi.settings import Settings
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.grid import grid_samples
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.water import VELOCITY

HOST_CUBES = 4.2  # arrays the size of a window's grid that the host holds at the peak
FITTED_COLUMNS = 1400  # traces for each channel in the joint fit and its trials
FLAT_TRACES = 130  # and in all for a single raw gather, beside a fixed amount for the closed loop
CLOSED_LOOP_TRACES = 25_000


class Outlook(NamedTuple):
    nature: Nature | None  # where it is evident, and the same for all windows
    subdivisions: int  # of the group interval, for raw records
    needs: Needs


def _on_stations(cells: float, cubes: float) -> Demand:
    return Demand(cubes * cells, HOST_CUBES * cells, max(HOST_CUBES, cubes + 1.2) * cells)


def _raw(geometry: Geometry, width: int, finer: int, settings: Settings, wants_response: bool) -> Demand:
    """Counted from the arrays of each stage, and checked by the `raw` benchmark."""
    channels, route = float(np.ptp(geometry.offset)) + 1, station_route(settings)
    sides = 1 + (geometry.offset.min() < 0 < geometry.offset.max())
    shots = min(len(geometry.shots), width / geometry.shot_step)
    gathers, band = shots * channels, finer**2 * (geometry.reach + 12) * (width + 24)
    filling = 3 * gathers + 3 * sides * shots * finer * geometry.reach + band
    predicting = 2 * gathers + 2.7 * band, (10 + 4 * finer) * gathers + 1.7 * band
    traces = max(filling, *predicting) + FITTED_COLUMNS * channels
    stations = Demand(0, 0, 0)
    if route:
        square = (
            PILOT_STATIONS + finer * geometry.nearest if by_wavelet_alone(route, settings) else finer * (width + 24)
        )
        stations = _on_stations(min(square, finer * (width + 24)) ** 2, route.cubes)
    if wants_response:
        stations = max(stations, _on_stations(width**2, device_cubes(settings, True)))
    held = 2 * gathers + band
    return Demand(max(traces, held + stations.device), 2 * gathers + stations.host, max(traces, held + stations.cpu))


def outlook(line: Window, settings: Settings, wants_response: bool) -> Outlook:
    geometry, samples = line.geometry, grid_samples(line.geometry, line.samples, line.dt)
    cubes = device_cubes(settings, wants_response)
    if geometry.flat:
        extra = FLAT_TRACES * float(np.ptp(geometry.offset)) + CLOSED_LOOP_TRACES * min(1, 600 / samples)
        return Outlook(
            None, 1, Needs(samples, lambda width: Demand(*np.add(_on_stations(width, cubes), extra).tolist()))
        )
    with single_threaded_blas():
        gathers = low_cut(Sample.of(line, host_backend()).gathers)
        nature, band = evident_nature(gathers, geometry, settings), signal_band(gathers)
    route = station_route(settings)
    if route and nature is Nature.CLEAN:
        # If a trial shows such data to be raw after all, their sections are not refined, and fit in this too.
        return Outlook(None, 1, Needs(samples, lambda width: _on_stations(width**2, cubes)))
    finer = subdivisions(geometry.dx, VELOCITY, band)

    def demand(width: int) -> Demand:
        """Where only a trial can tell the nature, windows must suit both."""
        raw = _raw(geometry, width, finer, settings, wants_response)
        return Demand(*map(max, raw, _on_stations(width**2, cubes))) if route and not nature else raw

    return Outlook(nature if route else nature or Nature.CLEAN, finer, Needs(samples, demand, by_shot=True))
