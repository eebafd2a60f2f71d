"""Predictions along a line with structure, from its sections."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.choices import METHODS
from gpu_epsi.infill.sections import LineInfill, dense_line
from gpu_epsi.pipeline.predictors import gather_models
from gpu_epsi.pipeline.stations import estimate
from gpu_epsi.prediction.banded import BandedPrediction
from gpu_epsi.prediction.logbook import Controls, Route
from gpu_epsi.settings import Settings
from gpu_epsi.wavefield.dense import Sections, StationOffsets
from gpu_epsi.wavefield.gathers import Band, Gathers, Model
from gpu_epsi.wavefield.line import Profile
from gpu_epsi.wavefield.upgoing import Source
from gpu_epsi.wavefield.water import Water

PILOT_STATIONS, PILOT_OFFSETS, PILOT_PERIODS = 110, 44, 55  # beyond the gap, and after the first multiple
WATER_LEVEL = 0.04


class LineModels(NamedTuple):
    terms: list[Model]  # which need no wavelet
    with_wavelet: Array  # None if the method has none
    source: Source | None  # for the sections with their gain, as if the stations were a metre apart
    derived: dict[str, float]
    near_gap: Callable[[np.ndarray, np.ndarray], np.ndarray]


def by_wavelet_alone(route: Route, settings: Settings) -> bool:
    """Such a route needs only a small part of the line as a square, since its linear solve can take the band."""
    return route.needs_only_wavelet and settings.gaps in ("auto", "nmo")


def _profile(
    like: Gathers, sections: Sections, water: Water, stations: slice, reach: int, samples: int
) -> tuple[Profile, float]:
    """A part of the sections as a square on the host, with their gain and a peak of one; and that peak."""
    band = like.backend.download(sections.traces[: reach + 1, stations, :samples])
    count, gain = band.shape[1], water.line_source_gain(band.shape[2])
    peak = float((np.abs(band).max(axis=(0, 1)) * gain).max()) or 1.0
    apart = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    line = Profile(
        np.zeros((count, count, band.shape[2]), np.float32),
        (apart >= sections.gap) & (apart <= min(reach, count - 1)),
        like.dt,
        sections.step,
    )
    for offset in range(min(reach, count - 1) + 1):
        line.section(line.data, offset)[...] = line.section(line.data, -offset)[...] = band[offset, offset:] * (
            gain / peak
        )
    return line, peak


def _near_gap(like: Gathers, sections: Sections) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    near, stations, step = (
        like.backend.download(sections.traces[: sections.gap + 2]).copy(),
        sections.stations,
        sections.step,
    )
    positions = like.positions

    def traces(shots: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        steps = np.minimum(np.round(np.abs(offsets) / step).astype(int), len(near) - 1)
        return np.asarray(
            near[steps, np.round((positions[shots] - stations[0]) / step).astype(int) + steps * (offsets < 0)]
        )

    return traces


def predict_along(
    everything: Gathers,
    wanted: np.ndarray,
    water: Water,
    band: Band,
    step: float,
    route: Route | None,
    controls: Controls,
) -> LineModels:
    """Models of the shots `wanted`, from all the shots of a window."""
    backend, like, settings = everything.backend, everything.shots(wanted), controls.settings
    controls.logbook.progress(0.1, "filling the line")
    controls.logbook.stopwatch.begin("infill")
    infill = LineInfill(everything, water, band, step)
    controls.logbook.stopwatch.begin("prediction")
    sections, water = infill.sections, water.shots(wanted)
    source, derived, model = None, {}, None
    if route:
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
        found = estimate(backend, line, route, replace(controls, source=None), out=line.data)
        traits = found.upgoing.traits
        source, derived = Source(found.wavelet * peak, traits.lags), traits.derived
        if not by_wavelet_alone(route, settings):
            offsets = StationOffsets(like, sections.stations, water.velocity)
            receivers = np.clip(offsets.shots[:, None] - offsets.steps, 0, len(line.data) - 1)
            traces = found.multiples[offsets.shots[:, None], receivers] * (
                peak / water.line_source_gain(len(like.time))
            )
            model = offsets.recorded(backend.upload(traces))
        del line, found
        if settings.gaps == "auto":
            infill.fill_gap(source)
    near_gap, terms = _near_gap(like, sections), []
    if METHODS[settings.method].on_gathers:
        controls.logbook.progress(0.9, "summing over the surface")
        dense = dense_line(like, sections, water, band)
        del infill, sections
        terms = gather_models(dense, settings)
        if source and model is None:
            model = BandedPrediction(dense).epsi(source, WATER_LEVEL)
    return LineModels(terms, model, source and source._replace(wavelet=source.wavelet * step), derived, near_gap)
