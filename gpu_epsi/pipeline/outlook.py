"""What a few shots say of a whole line before any solving: its nature, and the memory that its windows need."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.backends.interface import Backend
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
from gpu_epsi.wavefield import banded
from gpu_epsi.wavefield.water import VELOCITY

FEWEST_CUBES = 4.2  # arrays the size of a window's grid at the peak, which denoising reaches
HOST_COPIES = 3  # of a window's traces beside a card: those being read, and two windows' results
WIDEST_BAND = 0.75  # of a line's stations
FITTED_COLUMNS = 1400  # traces for each channel in the joint fit and its trials
FLAT_TRACES = 130  # and in all for a single raw gather, beside a fixed amount for the closed loop
CLOSED_LOOP_TRACES = 25_000
SWATH_BYTES, NARROWEST_SWATH = 6e9, 2  # of gathers, along one streamer's length; and streamers
AREAL_COPIES = 7.0  # of a swath's gathers: they, their midpoints' spectra and the sums
AREAL_BYTES = 150e6  # for the tiles that are being summed


class Outlook(NamedTuple):
    nature: Nature | None  # where it is evident, and the same for all windows
    subdivisions: int  # of the group interval, for raw records
    needs: Needs
    swaths: int = 1  # into which a sail line's streamers are grouped


def _on_stations(cells: float, cubes: float) -> float:
    """The line itself is held beside the route's cubes."""
    return max(FEWEST_CUBES, cubes + 1.2) * cells


def _is_banded(geometry: Geometry, settings: Settings, wants_response: bool) -> bool:
    route = station_route(settings)
    needs_square = wants_response or settings.receiver_depth or settings.subtraction == "pattern"
    long = geometry.stations > max(banded.PILOT_STATIONS, geometry.reach / WIDEST_BAND)
    return bool(route and route.find_wavelet and long and not needs_square)


def _shots(geometry: Geometry, width: float) -> float:
    return min(len(geometry.shots), width / geometry.shot_step)


def _swaths(geometry: Geometry, samples: int) -> int:
    """From the geometry alone, so that the result does not depend on the machine."""
    streamers = int(geometry.layout["streamer"].max()) + 1 if geometry.abreast else 1
    size = 4 * samples * np.bincount(geometry.shot).max() * geometry.reach / geometry.shot_step
    return int(np.clip(np.ceil(size / SWATH_BYTES), 1, max(1, streamers // NARROWEST_SWATH)))


def _over_area(geometry: Geometry, width: int, swaths: int, samples: int, squares: float) -> float:
    """What a window of a sail line holds beside one subline. Each subline keeps `squares` for its response."""
    guns, streamers = (int(geometry.layout[name].max()) + 1 for name in ("gun", "streamer"))
    gathers = _shots(geometry, width) * (float(np.ptp(geometry.offset)) + 1)
    together = -(-streamers // swaths)
    held = AREAL_COPIES * together + (streamers - together)
    return held * gathers + AREAL_BYTES / (4 * samples) + guns * streamers * squares


def _raw(geometry: Geometry, width: int, finer: int, settings: Settings, wants_response: bool) -> float:
    """Counted from the arrays of each stage, and checked by the `raw` benchmark."""
    channels, route = float(np.ptp(geometry.offset)) + 1, station_route(settings)
    sides, shots = 1 + (geometry.offset.min() < 0 < geometry.offset.max()), _shots(geometry, width)
    gathers, band = shots * channels, finer**2 * (geometry.reach + 12) * (width + 24)
    filling = 3 * gathers + 3 * sides * shots * finer * geometry.reach + band
    predicting = 2 * gathers + 2.7 * band, (10 + 4 * finer) * gathers + 1.7 * band
    traces = max(filling, *predicting) + FITTED_COLUMNS * channels
    stations = 0.0
    if route:
        square = (
            PILOT_STATIONS + finer * geometry.nearest if by_wavelet_alone(route, settings) else finer * (width + 24)
        )
        stations = _on_stations(min(square, finer * (width + 24)) ** 2, route.cubes)
    if wants_response:
        stations = max(stations, _on_stations(width**2, device_cubes(settings, True)))
    return max(traces, 2 * gathers + band + stations)


def _needs(
    geometry: Geometry, samples: int, traces: Callable[[int], float], by_shot: bool = False, band: bool = False
) -> Needs:
    def demand(width: int) -> Demand:
        recorded = np.bincount(geometry.shot).max() * (1 if geometry.flat else _shots(geometry, width))
        return Demand(traces(width), HOST_COPIES * float(recorded))

    return Needs(samples, demand, by_shot or band, band)


def outlook(line: Window, settings: Settings, wants_response: bool, backend: Backend | None = None) -> Outlook:
    geometry, samples = line.geometry, grid_samples(line.geometry, line.samples, line.dt)
    cubes, backend = device_cubes(settings, wants_response), backend or host_backend()
    if geometry.flat:
        extra = FLAT_TRACES * float(np.ptp(geometry.offset)) + CLOSED_LOOP_TRACES * min(1, 600 / samples)
        return Outlook(None, 1, _needs(geometry, samples, lambda width: _on_stations(width, cubes) + extra))
    with single_threaded_blas(), backend.active():
        gathers = low_cut(Sample.of(line, backend).gathers)
        nature, band = evident_nature(gathers, geometry, settings), signal_band(gathers)
    route, as_band = station_route(settings), _is_banded(geometry, settings, wants_response)

    def clean(width: int) -> float:
        if not as_band:
            return _on_stations(width**2, cubes)
        cells = width * (geometry.reach + 1)
        return max(_on_stations(cells, cubes), cells + _on_stations(min(width, banded.PILOT_STATIONS) ** 2, cubes))

    if route and nature is Nature.CLEAN:
        # If a trial shows such data to be raw after all, their sections are not refined, and need about as much.
        return Outlook(None, 1, _needs(geometry, samples, clean, band=as_band))
    finer, undecided = subdivisions(geometry.dx, VELOCITY, band), bool(route and not nature)
    swaths, subline = (
        _swaths(geometry, samples),
        geometry if geometry.straight else geometry.select(geometry.sublines[0]),
    )

    def either(width: int) -> float:
        """Where only a trial can tell the nature, windows must suit both."""
        traces = _raw(subline, width, finer, settings, wants_response)
        if not geometry.straight:
            traces += _over_area(geometry, width, swaths, samples, FEWEST_CUBES * width**2 * wants_response)
        return max(traces, clean(width) * undecided)

    needs = _needs(geometry, samples, either, by_shot=True, band=as_band and undecided)
    return Outlook(nature if route else nature or Nature.CLEAN, finer, needs, swaths)
