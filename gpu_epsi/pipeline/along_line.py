"""Predictions along a line with structure, from its sections."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.choices import METHODS
from gpu_epsi.infill.sections import LineInfill, dense_line
from gpu_epsi.pipeline.predictors import gather_models
from gpu_epsi.pipeline.stations import estimate, pilot_source
from gpu_epsi.prediction.banded import BandedPrediction
from gpu_epsi.prediction.epsi.linear_solve import RAW_WATER_LEVEL
from gpu_epsi.prediction.logbook import Controls, Route
from gpu_epsi.settings import Settings
from gpu_epsi.wavefield.banded import BandedProfile
from gpu_epsi.wavefield.dense import Sections, StationOffsets
from gpu_epsi.wavefield.gathers import Band, Gathers, Model
from gpu_epsi.wavefield.line import Profile
from gpu_epsi.wavefield.upgoing import Source
from gpu_epsi.wavefield.water import Water

PILOT_STATIONS, PILOT_OFFSETS, PILOT_PERIODS = 110, 44, 55  # beyond the gap, and after the first multiple


class LineModels(NamedTuple):
    terms: list[Model]  # which need no wavelet
    with_wavelet: Array  # None if the method has none
    source: Source | None  # for the sections with their gain, as if the stations were a metre apart
    derived: dict[str, float]
    near_gap: Callable[[np.ndarray, np.ndarray], Array]


def by_wavelet_alone(route: Route, settings: Settings) -> bool:
    """Such a route needs only a small part of the line as a square, since its linear solve can take the band."""
    return route.find_wavelet is not None and settings.gaps in ("auto", "nmo", "radon")


def _profile(
    like: Gathers, sections: Sections, water: Water, stations: slice, reach: int, samples: int
) -> tuple[Profile, float]:
    """A part of the sections as a square, with their gain and a peak of one; and that peak."""
    backend, recorded = like.backend, np.arange(len(sections.traces)) >= sections.gap
    known = np.broadcast_to(recorded[:, None], sections.traces.shape[:2])
    line = BandedProfile(sections.traces, known, like.dt, sections.step, backend).square(stations, reach, samples)
    line.data[...] *= backend.constant(water.line_source_gain(line.data.shape[2]))
    peak = backend.magnitudes(line.data)[1] or 1.0
    line.data[...] /= peak
    return line, peak


def _near_gap(like: Gathers, sections: Sections) -> Callable[[np.ndarray, np.ndarray], Array]:
    backend, near, positions = like.backend, sections.traces[: sections.gap + 2].copy(), like.positions
    first, step = sections.stations[0], sections.step

    def traces(shots: np.ndarray, offsets: np.ndarray) -> Array:
        steps = np.minimum(np.round(np.abs(offsets) / step).astype(int), len(near) - 1)
        stations = np.round((positions[shots] - first) / step).astype(int) + steps * (offsets < 0)
        return near[backend.index(steps), backend.index(stations)]

    return traces


def predict_along(
    everything: Gathers,
    wanted: np.ndarray,
    water: Water,
    band: Band,
    step: float,
    route: Route | None,
    controls: Controls,
    known: Source | None = None,
) -> LineModels:
    """Models of the shots `wanted`, from all the shots of a window. A wavelet may be `known` from a line beside it."""
    backend, like, settings = everything.backend, everything.shots(wanted), controls.settings
    controls.logbook.progress(0.1, "filling the line")
    controls.logbook.stopwatch.begin("infill")
    infill = LineInfill(everything, water, band, step, settings.gaps == "radon")
    controls.logbook.stopwatch.begin("prediction")
    sections, water = infill.sections, water.shots(wanted)
    source, derived, model = None, {}, None
    if route and known and by_wavelet_alone(route, settings):
        source = known._replace(wavelet=known.wavelet / step)
    elif route:
        part = slice(None), min(len(sections.traces) - 1, int(np.abs(like.offsets).max() / step)), len(like.time)
        if by_wavelet_alone(route, settings):
            centre = int(np.searchsorted(sections.stations, like.positions[len(wanted) // 2]))
            last = min(max(centre + PILOT_STATIONS // 2, PILOT_STATIONS), len(sections.stations))
            samples = int((2 * water.floor[len(wanted) // 2] + PILOT_PERIODS * band.period) / like.dt)
            part = (
                slice(max(last - PILOT_STATIONS - sections.gap, 0), last),
                min(part[1], sections.gap + PILOT_OFFSETS),
                samples,
            )
        line, peak = _profile(like, sections, water, *part)
        if by_wavelet_alone(route, settings):
            filled = replace(settings, gaps="nmo") if settings.gaps == "radon" else settings
            source, traits = pilot_source(line, route, replace(controls, settings=filled, source=None))
        else:
            found = estimate(line, route, replace(controls, source=None), out=line.data)
            source, traits = Source(found.wavelet, found.upgoing.traits.lags), found.upgoing.traits
            offsets = StationOffsets(like, sections.stations, water.velocity)
            receivers = np.clip(offsets.shots[:, None] - offsets.steps, 0, len(line.data) - 1)
            traces = found.multiples[backend.index(offsets.shots[:, None]), backend.index(receivers)]
            model = offsets.recorded(traces * backend.upload(peak / water.line_source_gain(len(like.time))))
            del found
        source, derived = source._replace(wavelet=source.wavelet * peak), traits.derived
        del line
    if source and settings.gaps == "auto":
        infill.fill_gap(source)
    near_gap, terms = _near_gap(like, sections), []
    if METHODS[settings.method].on_gathers:
        controls.logbook.progress(0.9, "summing over the surface")
        dense = dense_line(like, sections, water, band)
        del infill, sections
        terms = gather_models(dense, settings)
        if source and model is None:
            model = BandedPrediction(dense).epsi(source, RAW_WATER_LEVEL)
    return LineModels(terms, model, source and source._replace(wavelet=source.wavelet * step), derived, near_gap)
