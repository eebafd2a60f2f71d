"""When a result is not good: which of the usual faults in the headers hides the multiples, if any does.

The first arrivals' moveout proposes a correction, and it is named only if the water's multiples then fit.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from gpu_epsi.backends.interface import Backend
from gpu_epsi.conditioning.doubling import delay_scan, first_arrivals
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.pipeline.sampling import first_scene
from gpu_epsi.pipeline.time_zero import CONVINCING, examined_shots
from gpu_epsi.seafloor.sounding import water_layer_score
from gpu_epsi.settings import Settings
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.headers import FOOT
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.edits import Edits
from gpu_epsi.wavefield.gathers import Gathers, Mask
from gpu_epsi.wavefield.measures import onsets
from gpu_epsi.wavefield.scene import Scene

UNITS = {"decimetres": 0.1, "centimetres": 0.01, "feet": FOOT, "metres and not feet": 1 / FOOT, "tens of metres": 10.0}
PICKED = 24  # of the nearest channels; farther, waves from below the floor overtake its reflection
STRAIGHTER = 0.6  # of the first arrivals' misfit under the stated geometry
PROPOSALS = 3
CLEARLY_BETTER = 2.0  # times the score under the stated geometry, which one of many trials can match by chance


class Suspect(NamedTuple):
    gather: Gathers  # as it would be without the fault
    finding: Finding


def _misfit(gather: Gathers, scene: Scene) -> float:
    """By how much the nearest channels' first arrivals typically miss a hyperbola through water, s."""
    live = np.flatnonzero(gather.live[0])
    near = live[np.argsort(gather.distances[0, live])[:PICKED]]
    picks, travel = first_arrivals(gather, scene, near), gather.distances[0, near] / scene.velocity
    vertical = np.sqrt(max(np.median(picks**2 - travel**2), 0))
    return float(np.quantile(np.abs(np.hypot(vertical, travel) - picks), 0.7))


def _suspects(gather: Gathers, scene: Scene, geometry: Geometry) -> Iterator[Suspect]:
    backend, near, dx, dt = gather.backend, float(gather.distances.min()), gather.spacing, gather.dt
    for unit, factor in UNITS.items():
        finding = Finding(Kind.WRONG_UNIT, (unit, dx * factor, dx, round(near * factor, 1), round(dx * factor, 3)))
        yield Suspect(
            Gathers.on_line(backend, gather.traces, dt, gather.offsets * factor, gather.sources, gather.live), finding
        )
    lags, match = delay_scan(gather, scene, gather.samples - 1)
    # A gun's own signature may be a period late.
    peaks = np.flatnonzero(
        (match == maximum_filter1d(match, 1 + 2 * round(scene.period / dt))) & (np.abs(lags) > scene.period)
    )
    for lost in -lags[peaks[np.argsort(-match[peaks])][: 2 * PROPOSALS]]:
        if (samples := gather.samples + round(lost / dt)) > gather.samples // 2:
            moved = replace(
                gather, traces=backend.warp(gather.traces, 0.0, -lost / dt, samples), mask=Mask.whole(gather.live)
            )
            stated = 1e3 * float(np.median(geometry.delay))
            yield Suspect(moved, Finding(Kind.WRONG_DELAY, (stated + 1e3 * lost, stated)))


def _comes_first_far_away(gathers: Gathers) -> bool:
    """No earth does that all along a line, whatever its relief."""
    times, order = onsets(gathers.backend, gathers.traces, 0.5), np.argsort(gathers.distances, axis=1)
    steps = np.concatenate([np.sign(np.diff(own[by][live[by]])) for own, live, by in zip(times, gathers.live, order)])
    return bool((steps < 0).sum() > 4 * (steps > 0).sum() + PICKED // 2)


def hidden_by(line: Window, backend: Backend, settings: Settings) -> Finding | None:
    """The editing judged traces by the geometry that is in doubt, so they are taken as they were recorded."""
    line = replace(line, edits=Edits.none(line.edits.weight))
    gathers = examined_shots(line, backend, scene := first_scene(line, settings))
    gather = gathers.select(gathers.fullest(1))
    if _comes_first_far_away(gathers):
        return Finding(Kind.WRONG_ORDER, (round(float(gather.distances.min()), 1), round(gather.spacing, 3)))
    if settings.water_depth:
        score, time = water_layer_score(gather, scene)
        if score > CONVINCING and abs(time - 2 * settings.water_depth / scene.velocity) > scene.period:
            return Finding(Kind.WRONG_DEPTH, (time * scene.velocity / 2, settings.water_depth))
    trials = sorted(
        ((_misfit(own.gather, scene), own) for own in _suspects(gather, scene, line.geometry)), key=lambda t: t[0]
    )
    likely = [suspect for misfit, suspect in trials if misfit < STRAIGHTER * _misfit(gather, scene)]
    scores = [water_layer_score(suspect.gather, scene)[0] for suspect in likely[:PROPOSALS]]
    best = max(scores, default=0)
    is_cause = best > CONVINCING and best > CLEARLY_BETTER * water_layer_score(gather, scene)[0]
    return likely[int(np.argmax(scores))].finding if is_cause else None
