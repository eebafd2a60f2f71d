"""When no multiples are found: which of the usual faults in the headers hides them, if any does.

The first arrivals' moveout proposes a correction, and it is named only if the water's multiples then fit.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from gpu_epsi.backends.interface import Backend
from gpu_epsi.conditioning.band import low_cut, signal_band
from gpu_epsi.conditioning.doubling import delay_scan
from gpu_epsi.errors import EpsiError
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.pipeline.time_zero import CONVINCING, water_layer_fit
from gpu_epsi.pipeline.verdict import Sample
from gpu_epsi.settings import Settings
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.headers import FOOT
from gpu_epsi.survey.sea_bed import REFUSAL
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.edits import Edits
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.measures import onsets
from gpu_epsi.wavefield.water import VELOCITY

UNITS = {"decimetres": 0.1, "centimetres": 0.01, "feet": FOOT, "metres and not feet": 1 / FOOT, "tens of metres": 10.0}
PICKED = 24  # of the nearest channels; farther, waves from below the floor overtake its reflection
STRAIGHTER = 0.6  # of the first arrivals' misfit under the stated geometry
ON_THE_CURVE = 0.25  # dominant periods of that misfit
PROPOSALS = 3


class Suspect(NamedTuple):
    gather: Gathers  # as it would be without the fault
    finding: Finding


def _first_arrivals(gather: Gathers, band: Band) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the nearest channels: their distances, the times of their first strong arrivals, and their samples."""
    live = np.flatnonzero(gather.live[0])
    near = live[np.argsort(np.abs(gather.offsets[live]))[:PICKED]]
    backend, period = gather.backend, max(round(band.period / gather.dt), 1)
    on_device = gather.traces[0][backend.index(near)]
    traces = backend.download(on_device).astype(float)
    first = np.arange(traces.shape[1]) < onsets(backend, on_device, 0.5)[:, None] + period
    return (
        np.abs(gather.offsets[near]),
        gather.dt * (uniform_filter1d(traces**2, period) * first).argmax(axis=1),
        traces,
    )


def _hyperbola(gather: Gathers, band: Band, velocity: float) -> tuple[float, float]:
    """The vertical time of the first arrivals if they came through water, and their typical misfit, s."""
    distance, picks, _ = _first_arrivals(gather, band)
    vertical = float(np.sqrt(max(np.median(picks**2 - (distance / velocity) ** 2), 0)))
    return vertical, float(np.quantile(np.abs(np.hypot(vertical, distance / velocity) - picks), 0.7))


def _suspects(gather: Gathers, band: Band, geometry: Geometry) -> Iterator[Suspect]:
    backend, near, dx = gather.backend, float(np.abs(gather.offsets).min()), gather.spacing
    for unit, factor in UNITS.items():
        finding = Finding(Kind.WRONG_UNIT, (unit, dx * factor, dx, round(near * factor, 1), round(dx * factor, 3)))
        yield Suspect(replace(gather, offsets=gather.offsets * factor), finding)
    if (gather.offsets >= 0).all() or (gather.offsets <= 0).all():
        turned = backend.xp.ascontiguousarray(gather.traces[:, ::-1])
        offsets = gather.offsets[0] + gather.offsets[-1] - gather.offsets[::-1]
        turned_gather = replace(gather, traces=turned, live=gather.live[:, ::-1], offsets=offsets, ends=None)
        yield Suspect(turned_gather, Finding(Kind.WRONG_ORDER, (round(near, 1), round(dx, 3))))
    lags, match = delay_scan(gather, band, len(gather.time) - 1)
    peaks = np.flatnonzero((match == maximum_filter1d(match, 1 + 2 * round(band.period / gather.dt))) & (lags != 0))
    for lost in -lags[peaks[np.argsort(-match[peaks])][: 2 * PROPOSALS]]:
        samples = len(gather.time) + round(lost / gather.dt)
        if samples > len(gather.time) // 2:
            moved = replace(gather, traces=backend.warp(gather.traces, 0.0, -lost / gather.dt, samples), ends=None)
            stated = 1e3 * float(np.median(geometry.delay))
            yield Suspect(moved, Finding(Kind.WRONG_DELAY, (stated + 1e3 * lost, stated)))


def _lies_on_the_floor(gather: Gathers, band: Band, geometry: Geometry, vertical: float) -> bool:
    """There, the first arrival comes again after twice its own time, and at the surface after once."""
    ends = [geometry.receiver[geometry.shot == shot] for shot in geometry.shots[[0, -1]]]
    distance, picks, traces = (part[:3] for part in _first_arrivals(gather, band))
    if vertical < band.period or (not geometry.flat and abs(np.ptp(ends[0]) - np.ptp(np.r_[tuple(ends)])) > 1):
        return False
    velocity = float(distance[-1] / np.sqrt(max(picks[-1] ** 2 - vertical**2, 1e-12))) or VELOCITY
    first, second, third = (
        (
            traces**2 * (np.abs(gather.time - np.hypot(order * vertical, distance[:, None] / velocity)) < band.period)
        ).sum()
        for order in (1, 2, 3)
    )
    return bool(distance[0] < vertical * VELOCITY and third > 2 * second and third > 1e-3 * first)


def hidden_by(line: Window, backend: Backend, settings: Settings) -> Finding | None:
    """The editing judged traces by the geometry that is in doubt, so they are taken as they were recorded."""
    line = replace(line, edits=Edits.none(line.edits.weight))
    gathers, velocity = low_cut(Sample.of(line, backend).gathers), settings.water_velocity or VELOCITY
    gather, band = gathers.shots(gathers.fullest(1)), signal_band(gathers)
    vertical, misfit = _hyperbola(gather, band, velocity)
    if misfit < ON_THE_CURVE * band.period:
        if _lies_on_the_floor(gather, band, line.geometry, vertical):
            raise EpsiError(REFUSAL.format("their first multiple comes at three times the first arrival's time"))
        if settings.water_depth and abs(2 * settings.water_depth / velocity - vertical) > band.period:
            fit, floor = water_layer_fit(gather, band, velocity)
            return Finding(Kind.WRONG_DEPTH, (floor * velocity / 2, settings.water_depth)) if fit > CONVINCING else None
    trials = [
        (_hyperbola(suspect.gather, band, velocity)[1], suspect) for suspect in _suspects(gather, band, line.geometry)
    ]
    likely = [suspect for own, suspect in sorted(trials, key=lambda trial: trial[0]) if own < STRAIGHTER * misfit]
    fits = [water_layer_fit(suspect.gather, band, velocity)[0] for suspect in likely[:PROPOSALS]]
    return likely[int(np.argmax(fits))].finding if max(fits, default=0) > CONVINCING else None
