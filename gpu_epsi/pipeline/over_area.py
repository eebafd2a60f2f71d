"""The 3D predictions for a window of a sail line, from all its guns and streamers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.choices import METHODS
from gpu_epsi.conditioning.mutes import fit_weight
from gpu_epsi.infill.midpoints import MidpointInfill, midpoint_grid
from gpu_epsi.operators.plane_waves import DampedFourier
from gpu_epsi.operators.volumes import convolve, ramp
from gpu_epsi.prediction.areal import ANYWHERE, NEAR_RECEIVER, NEAR_SOURCE, ArealSum, Bounce, tiles
from gpu_epsi.prediction.epsi.linear_solve import RAW_WATER_LEVEL, reflected_over_source
from gpu_epsi.prediction.floor_tail import floor_tail
from gpu_epsi.prediction.legs import DataLeg, FloorLeg, Leg
from gpu_epsi.prediction.logbook import Controls
from gpu_epsi.prediction.water_layer import DEEP, FIRST_ORDER, SEA_FLOOR, SECOND_ORDER, SOURCE_SIDE, term_lags
from gpu_epsi.survey.track import Track
from gpu_epsi.wavefield.areal import Floor, Subline
from gpu_epsi.wavefield.gathers import Band, Gathers, Model
from gpu_epsi.wavefield.upgoing import Source
from gpu_epsi.wavefield.water import FLOOR_WINDOW, Water

TAIL = "tail"


class Recorded(NamedTuple):
    """One gun and one streamer."""

    gathers: Gathers
    line: Subline
    water: Water
    streamer: int
    wanted: np.ndarray  # of its shots


def _strengths(sublines: list[Recorded], band: Band) -> np.ndarray:
    """Of each against the first, at the offsets that both have: guns differ, and so do streamers."""
    levels = []
    for gathers, _, water, *_ in sublines:
        some = gathers.fullest(12)
        own, backend = gathers.shots(some), gathers.backend
        weight = fit_weight(own, water.shots(some), band)
        sums = backend.xp.stack(
            [(part * weight).sum(axis=(0, 2)) for part in ((own.traces * backend.constant(own.time)) ** 2, 1)]
        )
        energy, count = backend.download(sums).astype(float)
        levels.append((np.abs(own.offsets[energy > 0]), 0.5 * np.log(energy[energy > 0] / count[energy > 0])))
    (offsets, first), strengths = levels[0], np.ones(len(sublines))
    for index, (distance, level) in enumerate(levels):
        if len(offsets) and len(distance):
            order = np.argsort(offsets)
            strengths[index] = np.exp(np.median(level - np.interp(distance, offsets[order], first[order])))
    return strengths


def _terms(
    sublines: list[Recorded],
    floor: Floor,
    track: Track,
    band: Band,
    step: float,
    source: Source | None,
    controls: Controls,
) -> dict[str, list[Array]]:
    like, settings, logbook = sublines[0].gathers, controls.settings, controls.logbook
    backend, lines, wavelength = like.backend, [own.line for own in sublines], floor.velocity * band.period
    fourier, strengths = DampedFourier(backend, len(like.time), like.dt, band.top), _strengths(sublines, band)
    grid, laplace = midpoint_grid(lines, step, wavelength), fourier.laplace
    infill = MidpointInfill(
        grid, floor, band, fourier, source if settings.gaps == "auto" else None, settings.gaps == "radon"
    )
    summed, wanted = ArealSum(backend, floor, band, fourier, track.points), [own.wanted for own in sublines]

    def term(legs: tuple[Leg, Leg], bounce: Bounce, factor: np.ndarray, shots: list[np.ndarray]) -> list[Array]:
        out = [backend.zeros((len(chosen), *own.gathers.traces.shape[1:])) for own, chosen in zip(sublines, shots)]
        summed.add(tiles(lines, [own.streamer for own in sublines], shots, step, wavelength), legs, bounce, factor, out)
        return out

    def holding(volumes: Iterator[Array]) -> Iterator[tuple[Gathers, Subline]]:
        return ((own.gathers.holding(volume), own.line) for own, volume in zip(sublines, volumes))

    logbook.stopwatch.begin("infill")
    recorded = infill.midpoints(
        backend, holding(own.gathers.traces / float(size) for own, size in zip(sublines, strengths))
    )
    data, bounce, terms = DataLeg(recorded, floor), FloorLeg(floor.velocity, laplace), dict[str, list[Array]]()
    logbook.stopwatch.begin("3D prediction")
    logbook.progress(0.1, "summing over the surface")
    if source:
        wavelet = np.exp(-np.outer(laplace, source.lags * like.dt)) @ source.wavelet
        factor = np.sqrt(laplace) * reflected_over_source(wavelet / np.abs(wavelet).max(), RAW_WATER_LEVEL)
        terms[DEEP] = term((data, data), ANYWHERE, factor / floor.velocity**2, wanted)
    if METHODS[settings.method].on_gathers:
        logbook.progress(0.35, "summing over the surface")
        terms[SOURCE_SIDE] = term((bounce, data), NEAR_SOURCE, laplace, wanted)
        logbook.progress(0.55, "summing over the surface")
        once = term((data, bounce), NEAR_RECEIVER, laplace, [np.arange(len(line.live)) for line in lines])
        del data, recorded
        logbook.stopwatch.begin("infill")
        bounced = infill.midpoints(backend, holding(iter(once)))
        terms[FIRST_ORDER] = [once.pop(0)[backend.index(chosen)] for chosen in wanted]
        logbook.stopwatch.begin("3D prediction")
        logbook.progress(0.8, "summing over the surface")
        terms[SECOND_ORDER] = term((bounce, DataLeg(bounced, floor)), NEAR_SOURCE, laplace, wanted)
    return terms


def _models(own: Recorded, terms: dict[str, Array], floor: Floor, band: Band) -> list[Model]:
    gathers, line, water, _, wanted = own
    if FIRST_ORDER in terms:  # both sides hold the floor's own first multiple
        backend, time = gathers.backend, floor.at(line.midpoints)
        end = np.hypot(2 * time, gathers.offsets / floor.velocity) + np.minimum(FLOOR_WINDOW * band.period, time / 2)
        head = terms[FIRST_ORDER] * (1 - ramp(backend, gathers.time, end[wanted], 0.65 * band.period))
        terms = terms | {
            SEA_FLOOR: head,
            TAIL: convolve(backend, head, *floor_tail(gathers, time, floor.velocity, band)),
        }
    return [Model(name, traces, term_lags(name, gathers, water, band)) for name, traces in terms.items()]


def predict_over_area(
    sublines: list[Recorded],
    floor: Floor,
    track: Track,
    band: Band,
    step: float,
    source: Source | None,
    controls: Controls,
) -> Iterator[list[Model]]:
    """For the wanted shots of each subline in turn. The wavelet is that of a 2D line's sections, with their gain."""
    terms = _terms(sublines, floor, track, band, step, source, controls)
    for own in sublines:
        yield _models(own, {name: volumes.pop(0) for name, volumes in terms.items()}, floor, band)
