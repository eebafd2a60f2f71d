"""One window, from its traces to their multiples."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.conditioning.band import low_cut
from gpu_epsi.findings import Finding, Kind, Nature
from gpu_epsi.pipeline.line_ends import held_back_at_ends
from gpu_epsi.pipeline.on_band import solve_on_band
from gpu_epsi.pipeline.predictors import station_route
from gpu_epsi.pipeline.raw_window import RawWindow
from gpu_epsi.pipeline.sail_window import separate_swaths
from gpu_epsi.pipeline.separation import Separation
from gpu_epsi.pipeline.sparing import PROMISED
from gpu_epsi.pipeline.stations import StationSolution, solve_on_stations
from gpu_epsi.pipeline.verdict import CleanTrial, Sample, evident_nature
from gpu_epsi.prediction.logbook import Controls, Route
from gpu_epsi.subtraction.polish import Polish
from gpu_epsi.survey.window import Window

ROUNDING = 1e-3  # of a share that is kept


def _separation(solution: StationSolution, multiples: Callable[[np.ndarray], Array] | None, kept: float) -> Separation:
    findings, source = solution.warnings if multiples else [], solution.source
    return Separation(
        Nature.CLEAN, multiples, kept, findings, source, solution.derived, lambda: solution, solution.reconstructed
    )


def _clean(window: Window, route: Route, backend: Backend, controls: Controls, may_be_raw: bool) -> Separation | None:
    """One prediction and one filter. None if the data turn out to be raw after all."""
    sample = Sample.of(window, backend)
    window = window if window.wanted is None else replace(window, wanted=np.union1d(window.wanted, sample.chosen))
    solution = (solve_on_band if window.banded else solve_on_stations)(window, route, backend, controls)
    controls.logbook.stopwatch.begin("subtraction")
    trial = CleanTrial(sample.gathers, sample.volume(solution.multiples(sample.chosen)))
    verdict, settings = trial.verdict(may_be_raw), controls.settings
    if verdict.raw:
        return None
    if not verdict.present:
        return replace(_separation(solution, None, 1.0), findings=[Finding(Kind.UNREVERSED)] * verdict.unreversed)
    if not settings.polish:
        return _separation(solution, solution.multiples, trial.kept(None))
    controls.logbook.progress(0.95, "polish")
    polish = Polish(solution.upgoing, settings.subtraction, controls.source.shaping if controls.source else None)
    if (kept := trial.kept(polish)) < PROMISED:
        # A single filter is stiffened by drawing it towards none, which fits nothing and so takes nothing.
        polish = replace(polish, share=(1 - PROMISED - ROUNDING) / (1 - kept))
        kept = trial.kept(polish)
    solution = solution.polished(polish)
    return _separation(solution, held_back_at_ends(window, backend, solution.multiples), kept)


def demultiple(window: Window, backend: Backend, controls: Controls, decided: Nature | None = None) -> Separation:
    """`decided` is what the rest of the line was taken for."""
    settings, logbook = controls.settings, controls.logbook
    route = station_route(settings)
    nature = (
        decided
        or evident_nature(low_cut(Sample.of(window, backend).gathers), window.geometry, settings)
        or Nature.CLEAN
    )
    if route and not nature.raw:
        clean = _clean(window, route, backend, controls, may_be_raw=not decided)
        if clean:
            return clean
        nature = Nature.POOR_CLEAN_FIT
        logbook.history.clear()
        logbook.findings.clear()
    logbook.stopwatch.begin("conditioning")
    logbook.store = logbook.store and logbook.store.within("raw")
    if not window.geometry.straight and not window.geometry.flat:
        return separate_swaths(window, route, backend, replace(controls, raw=True), nature)
    raw = RawWindow(window, route, backend, replace(controls, raw=True), nature)
    return raw.separation(raw.candidates())
