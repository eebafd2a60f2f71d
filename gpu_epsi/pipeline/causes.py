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
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.pipeline.time_zero import CONVINCING, water_layer_fit
from gpu_epsi.pipeline.verdict import Sample
from gpu_epsi.settings import Settings
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.headers import FOOT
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


def _first_arrivals(gather: Gathers, band: Band) -> tuple[np.ndarray, np.ndarray]:
    """Of the nearest channels: their distances, and the times of their first strong arrivals."""
    live = np.flatnonzero(gather.live[0])
    near = live[np.argsort(np.abs(gather.offsets[live]))[:PICKED]]
    backend, period = gather.backend, max(round(band.period / gather.dt), 1)
    on_device = gather.traces[0][backend.index(near)]
    traces = backend.download(on_device).astype(float)
    first = np.arange(traces.shape[1]) < onsets(backend, on_device, 0.5)[:, None] + period
    return np.abs(gather.offsets[near]), gather.dt * (uniform_filter1d(traces**2, period) * first).argmax(axis=1)


def _hyperbola(gather: Gathers, band: Band, velocity: float) -> tuple[float, float]:
    """The vertical time of the first arrivals if they came through water, and their typical misfit, s."""
    distance, picks = _first_arrivals(gather, band)
    vertical = float(np.sqrt(max(np.median(picks**2 - (distance / velocity) ** 2), 0)))
    return vertical, float(np.quantile(np.abs(np.hypot(vertical, distance / velocity) - picks), 0.7))


def _suspects(gather: Gathers, band: Band, geometry: Geometry) -> Iterator[Suspect]:
    backend, near, dx = gather.backend, float(np.abs(gather.offsets).min()), gather.spacing
    for unit, factor in UNITS.items():
        finding = Finding(Kind.WRONG_UNIT, (unit, dx * factor, dx, round(near * factor, 1), round(dx * factor, 3)))
        yield Suspect(replace(gather, offsets=gather.offsets * factor), finding)
    lags, match = delay_scan(gather, band, len(gather.time) - 1)
    peaks = np.flatnonzero((match == maximum_filter1d(match, 1 + 2 * round(band.period / gather.dt))) & (lags != 0))
    for lost in -lags[peaks[np.argsort(-match[peaks])][: 2 * PROPOSALS]]:
        samples = len(gather.time) + round(lost / gather.dt)
        if samples > len(gather.time) // 2:
            moved = replace(gather, traces=backend.warp(gather.traces, 0.0, -lost / gather.dt, samples), ends=None)
            stated = 1e3 * float(np.median(geometry.delay))
            yield Suspect(moved, Finding(Kind.WRONG_DELAY, (stated + 1e3 * lost, stated)))


def _comes_first_far_away(gathers: Gathers) -> bool:
    """No earth does that all along a line, whatever its relief."""
    order = np.argsort(np.abs(gathers.offsets))
    times = onsets(gathers.backend, gathers.traces.reshape(-1, len(gathers.time)), 0.5).reshape(gathers.live.shape)
    steps = np.concatenate([np.sign(np.diff(own[order][live[order]])) for own, live in zip(times, gathers.live)])
    return bool(len(steps) > PICKED // 2 and (steps < 0).sum() > 4 * (steps > 0).sum() + PICKED // 2)


def hidden_by(line: Window, backend: Backend, settings: Settings) -> Finding | None:
    """The editing judged traces by the geometry that is in doubt, so they are taken as they were recorded."""
    line = replace(line, edits=Edits.none(line.edits.weight))
    gathers, velocity = low_cut(Sample.of(line, backend).gathers), settings.water_velocity or VELOCITY
    gather, band = gathers.shots(gathers.fullest(1)), signal_band(gathers)
    if _comes_first_far_away(gathers):
        return Finding(Kind.WRONG_ORDER, (round(float(np.abs(gather.offsets).min()), 1), round(gather.spacing, 3)))
    vertical, misfit = _hyperbola(gather, band, velocity)
    stated = settings.water_depth
    if misfit < ON_THE_CURVE * band.period and stated and abs(2 * stated / velocity - vertical) > band.period:
        fit, floor = water_layer_fit(gather, band, velocity)
        return Finding(Kind.WRONG_DEPTH, (floor * velocity / 2, stated)) if fit > CONVINCING else None
    trials = [
        (_hyperbola(suspect.gather, band, velocity)[1], suspect) for suspect in _suspects(gather, band, line.geometry)
    ]
    likely = [suspect for own, suspect in sorted(trials, key=lambda trial: trial[0]) if own < STRAIGHTER * misfit]
    fits = [water_layer_fit(suspect.gather, band, velocity)[0] for suspect in likely[:PROPOSALS]]
    return likely[int(np.argmax(fits))].finding if max(fits, default=0) > CONVINCING else None
