"""One window, from its traces to their multiples."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gpu_epsi.backends.interface import Backend
from gpu_epsi.conditioning.band import low_cut, signal_band
from gpu_epsi.conditioning.direct_wave import without_swamped
from gpu_epsi.errors import EpsiError
from gpu_epsi.findings import Finding, Kind, Nature
from gpu_epsi.infill.sides import dense_gathers
from gpu_epsi.pipeline.predictors import gather_models, station_route
from gpu_epsi.pipeline.raw import holds_multiples, subtract
from gpu_epsi.pipeline.sea_floor import find_water
from gpu_epsi.pipeline.sparing import PROMISED
from gpu_epsi.pipeline.stations import StationSolution, in_units, solve_on_stations
from gpu_epsi.pipeline.verdict import Sample, evident_nature, examine, kept_by_polish
from gpu_epsi.prediction.logbook import Controls, Route
from gpu_epsi.prediction.water_layer import DEEP_SHARE, tilted
from gpu_epsi.survey.channels import Channels
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.gathers import Gathers, Model, tap_lags
from gpu_epsi.wavefield.water import VELOCITY, Water

NO_WAVELET = "The water-layer method finds no wavelet, and so no impulse response or near offsets."


@dataclass(frozen=True)
class Separation:
    nature: Nature
    multiples: Callable[[np.ndarray], np.ndarray] | None  # of chosen entries of the geometry; None if there are none
    kept: float  # the least share of a planted primary that survived
    findings: list[Finding]
    solved: StationSolution | None  # where the multiples needed it
    on_stations: Callable[[], StationSolution]  # the same, solved now if need be
    water: Water | None = None


def _clean(window: Window, route: Route, backend: Backend, controls: Controls, may_be_raw: bool) -> Separation | None:
    """One prediction and one filter. None if the data turn out to be raw after all."""
    solution = solve_on_stations(window, route, backend, controls)
    sample = Sample.of(window, backend)
    predicted = sample.volume(solution.multiples(sample.chosen))
    verdict, settings = examine(sample.gathers, predicted, may_be_raw), controls.settings
    if verdict.raw:
        return None
    if not verdict.present:
        return Separation(Nature.CLEAN, None, 1.0, [], solution, lambda: solution)
    kept = 1.0
    if settings.polish:
        controls.logbook.progress(0.95, "polish")
        kept = kept_by_polish(sample.gathers, predicted, solution.upgoing, settings.subtraction)
        # A single filter is stiffened by drawing it towards none, which fits nothing and so takes nothing.
        solution = solution.polished((1 - PROMISED) / (1 - kept) if kept < PROMISED else 1.0)
    return Separation(
        Nature.CLEAN, solution.multiples, max(kept, PROMISED), solution.warnings, solution, lambda: solution
    )


def _raw(window: Window, route: Route | None, backend: Backend, controls: Controls, nature: Nature) -> Separation:
    """Every prediction of the method, one joint fit, and filters that vary as far as primaries allow."""
    settings, geometry = controls.settings, window.geometry
    channels = Channels(geometry, window.samples, window.dt)
    recorded = low_cut(
        without_swamped(channels.gathers(backend, window.read(), window.peak), settings.water_velocity or VELOCITY)
    )
    band, window = signal_band(recorded), replace(window, trusted=channels.of_traces(recorded.live))
    controls.logbook.progress(0.0, "finding the sea floor")
    water = find_water(recorded, band, channels.by_shot(geometry.depths.water), settings, nature.raw)

    def without_wavelet(gathers: Gathers, water: Water) -> list[Model]:
        return gather_models(dense_gathers(gathers, water, band), settings)

    @cache
    def on_stations() -> StationSolution:
        if route is None:
            raise EpsiError(NO_WAVELET)
        return solve_on_stations(window, route, backend, controls, water.floor)

    def with_wavelet() -> list[Model]:
        if route is None:
            return []
        traces = on_stations().multiples(np.arange(len(geometry.trace)))
        volume = channels.gathers(backend, traces, window.peak).traces
        return [Model(settings.method, tilted(recorded, volume, water, DEEP_SHARE), tap_lags(-3, 3, band, window.dt))]

    # A wavelet is fitted to all the traces, so the models that need none are the better witnesses.
    terms = without_wavelet(recorded, water)
    if not holds_multiples(recorded, terms or with_wavelet(), water, band):
        return Separation(nature, None, 1.0, [], None if terms else on_stations(), on_stations, water)
    multiples, choice = subtract(recorded, terms, with_wavelet(), water, band, without_wavelet, settings)
    volume = backend.download(multiples)
    return Separation(
        nature,
        lambda chosen: in_units(channels.traces(volume, chosen), window.peak),
        choice.kept,
        [Finding(Kind.WEAKENED, (choice.strength,))] if choice.strength < 1 else [],
        on_stations() if route else None,
        on_stations,
        water,
    )


def demultiple(window: Window, backend: Backend, controls: Controls, decided: Nature | None = None) -> Separation:
    """`decided` is what the rest of the line was taken for."""
    settings, logbook = controls.settings, controls.logbook
    route, nature = station_route(settings), decided or evident_nature(window, backend, settings)
    if route and not nature.raw:
        clean = _clean(window, route, backend, controls, may_be_raw=not decided)
        if clean:
            return clean
        nature = Nature.POOR_CLEAN_FIT
        logbook.history.clear()
        logbook.findings.clear()
    logbook.store = logbook.store and logbook.store.within("raw")
    return _raw(window, route, backend, replace(controls, raw=True), nature)
