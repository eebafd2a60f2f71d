"""Raw records: every prediction of the method, one joint fit, and filters that vary as far as primaries allow."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.choices import METHODS
from gpu_epsi.conditioning.band import low_cut, signal_band
from gpu_epsi.conditioning.direct_wave import without_swamped
from gpu_epsi.conditioning.equalise import differences
from gpu_epsi.errors import EpsiError
from gpu_epsi.findings import Finding, Kind, Nature
from gpu_epsi.infill.sides import dense_gathers
from gpu_epsi.pipeline import over_flat
from gpu_epsi.pipeline.along_line import predict_along
from gpu_epsi.pipeline.by_moveout import with_what_is_left
from gpu_epsi.pipeline.predictors import gather_models
from gpu_epsi.pipeline.raw import ENDLESS, Candidates, adds_energy, holds_multiples, subtract
from gpu_epsi.pipeline.sea_floor import find_water, is_level, takes_primaries
from gpu_epsi.pipeline.separation import Separation
from gpu_epsi.pipeline.stations import StationSolution, in_units, solve_on_stations
from gpu_epsi.pipeline.verdict import SHORTEST_TRIAL
from gpu_epsi.prediction.logbook import Controls, Route
from gpu_epsi.prediction.water_layer import BETWEEN, tilted
from gpu_epsi.survey.channels import Channels
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.gathers import Band, Gathers, Model, tap_lags
from gpu_epsi.wavefield.upgoing import Source
from gpu_epsi.wavefield.water import VELOCITY, Water

NO_WAVELET = "The water-layer method finds no wavelet, and so no impulse response."
CHECKED_SHOTS = 4
LONG_FILTER = (6, 50)  # taps before and after, in water so deep that they cannot reach a primary's own bubble
DEEP_WATER = 0.6  # s


def _on_stations(
    route: Route | None,
    backend: Backend,
    controls: Controls,
    window: Window,
    floors: np.ndarray,
    source: Source | None = None,
) -> StationSolution:
    if route is None:
        raise EpsiError(NO_WAVELET)
    return solve_on_stations(window, route, backend, replace(controls, source=source), floors)


def _no_models(gathers: Gathers, water: Water) -> list[Model]:
    return []


class RawWindow:
    """The working copy of a window, its water, and the predictions that can be made of them.

    On a sail line each gun and streamer has one, which takes the band, the wavelet and the closed loop of a `leader`.
    """

    def __init__(
        self,
        window: Window,
        route: Route | None,
        backend: Backend,
        controls: Controls,
        nature: Nature,
        leader: "RawWindow | None" = None,
    ) -> None:
        self._leader, self.used_moveout = leader, False
        self._route, self._backend, self._controls, self._nature = route, backend, controls, nature
        self._on_stations = partial(_on_stations, route, backend, controls)
        settings, geometry = controls.settings, window.geometry
        self.channels = channels = Channels(backend, geometry, window.samples, window.dt)
        gathers = channels.gathers(window.read(backend), window.peak, window.trusted)
        gathers = low_cut(without_swamped(gathers, settings.water_velocity or VELOCITY))
        band = leader.band if leader else signal_band(gathers)
        self.band: Band = band
        self._window = replace(
            window, edits=window.edits.distrusting(geometry.trace[~channels.of_traces(gathers.live)])
        )
        self.step = geometry.dx / window.subdivisions
        controls.logbook.progress(0.0, "finding the sea floor")
        controls.logbook.stopwatch.begin("sea floor")
        water = find_water(gathers, band, channels.by_shot(geometry.depths.water), settings, nature.raw, geometry.dx)
        self._level = is_level(gathers, water, band)
        if self._level:  # what changes there are is the error of the tracking
            water = replace(water, floor=np.full(len(water.floor), np.median(water.floor)), profile=None)
        controls.logbook.stopwatch.begin("conditioning")
        self._differences = differences(gathers, water, band)
        self.everything, self.all_water = self._differences.removed(gathers), water
        self.wanted = channels.shots_of(window.wanted)
        self._recorded, self._water = self.everything.shots(self.wanted), water.shots(self.wanted)
        self.source: Source | None = None
        self._solved: StationSolution | None = None  # the central gather
        self._derived: dict[str, float] = {}
        self._near_gap: Callable[[np.ndarray, np.ndarray], Array] | None = None

    @cached_property
    def _central(self) -> tuple[int, Window]:
        """The middle shot of those wanted, and its gather alone as a flat earth."""
        shot, window = int(self.wanted[self._recorded.fullest(1)[0]]), self._window
        return shot, window.gather(self.channels.shots[shot])

    def _flat_solution(self) -> StationSolution:
        shot, gather = self._central
        self._solved = self._solved or self._on_stations(gather, self.all_water.floor[[shot]])
        return self._solved

    def _wavelet_model(self, traces: Array) -> list[Model]:
        like, deep = self._recorded, self._water.floor.min() > DEEP_WATER
        lags = tap_lags(*((-LONG_FILTER[0], LONG_FILTER[1]) if deep else (-3, 3)), self.band, like.dt)
        return over_flat.low_cut_models(like, [Model(self._controls.settings.method, traces, lags)])

    def _flat_wavelet_models(self) -> list[Model]:
        """One gather's, which stands for all."""
        if self._route is None:
            return []
        (shot, gather), solution, like = self._central, self._flat_solution(), self._recorded
        self.source, self._derived = solution.source, solution.derived
        traces = solution.multiples(np.arange(len(gather.geometry.trace))) / self._window.peak
        volume = self.channels.one_gather(traces, shot)
        volume = self._differences.shots(np.array([shot])).removed(like.holding(volume)).traces
        return self._wavelet_model(
            self._backend.xp.tile(tilted(like, volume, self._water, BETWEEN), (len(like.live), 1, 1))
        )

    def _terms(self, gathers: Gathers, water: Water) -> list[Model]:
        return gather_models(dense_gathers(gathers, water, self.band), self._controls.settings)

    @cached_property
    def _loop_of_line(self) -> over_flat.Loop | None:
        if self._leader:
            return self._leader._loop_of_line
        flat = over_flat.locally_flat(self.everything, self._central[0], self._water, self.band)
        return self._closed_loop() if flat else None

    def _closed_loop(self) -> over_flat.Loop | None:
        settings, depths = self._controls.settings, self._window.geometry.depths
        tow = settings.source_depth or np.median(depths.source), settings.receiver_depth or np.median(depths.receiver)
        return over_flat.try_closed_loop(
            self.everything, self._central[0], self.all_water, self.band, settings, (float(tow[0]), float(tow[1]))
        )

    def _over_flat(self, loop: over_flat.Loop | None, terms: list[Model]) -> Candidates:
        recorded, water = self._recorded, self._water
        if loop is None:
            return Candidates(terms, self._flat_wavelet_models(), [], self._terms)
        self._near_gap = partial(loop.near_gap, recorded, water)
        again = self._terms if terms else _no_models
        return Candidates(terms, self._flat_wavelet_models(), loop.models(recorded, water), again, loop)

    def _of_gather(self) -> Candidates | None:
        # A wavelet is fitted to all the traces, so the models that need none are the better witnesses.
        terms = self._terms(self._recorded, self._water)
        if not holds_multiples(self._recorded, terms or self._flat_wavelet_models(), self._water, self.band):
            return None
        if not over_flat.may_close(self._recorded, self._water, self.band, self._controls.settings):
            return self._over_flat(None, terms)
        # Neither the wavelet's solve nor the closed loop can keep two cores busy on one gather.
        _, loop = self._backend.map(lambda task: task(), (self._flat_solution, self._closed_loop))
        return self._over_flat(loop, terms)

    def _of_line(self) -> Candidates | None:
        recorded, water, band = self._recorded, self._water, self.band
        checked = recorded.fullest(CHECKED_SHOTS)
        self._controls.logbook.progress(0.05, "closing the loop")
        loop = self._loop_of_line
        holds = over_flat.holds_along(loop, recorded, water, band, checked) if loop else np.zeros(1, bool)
        if loop and self._level and holds.all():
            candidates = self._over_flat(loop, [])
            witnesses = self._terms(recorded.shots(checked), water.shots(checked))
            return (
                candidates if holds_multiples(recorded.shots(checked), witnesses, water.shots(checked), band) else None
            )
        scale, known = self._window.peak / self._window.geometry.dx, self._leader.source if self._leader else None
        known = known and known._replace(wavelet=known.wavelet / scale)
        found = predict_along(
            self.everything, self.wanted, self.all_water, band, self.step, self._route, self._controls, known
        )
        if found.source:
            self.source, self._derived = found.source._replace(wavelet=found.source.wavelet * scale), found.derived
        self._near_gap = found.near_gap
        others = [] if found.with_wavelet is None else self._wavelet_model(found.with_wavelet)
        if not holds_multiples(recorded, found.terms or others, water, band):
            return None
        first, last = self.everything.positions[[0, -1]].tolist()
        candidates = Candidates(found.terms, others, [], _no_models, shot_range=(first, last))
        if loop and holds.mean() >= 0.5:
            return candidates._replace(layered=loop.models(recorded, water), loop=loop)
        return candidates

    @property
    def soundings(self) -> np.ndarray:
        """`[shot, (x, y, depth)]`, under the wanted shots."""
        points = np.zeros(len(self.everything.live), complex)
        points[self.channels.shot_numbers(slice(None))] = self._window.geometry.layout["source"]
        points = points[self.wanted]
        return np.stack([points.real, points.imag, self._water.floor * self._water.velocity / 2], axis=1)

    def candidates(self) -> Candidates | None:
        """None if the data hold no multiples that they describe."""
        self._controls.logbook.stopwatch.begin("prediction")
        return self._of_gather() if len(self.everything.live) == 1 else self._of_line()

    def with_areal(self, candidates: Candidates | None, areal: list[Model]) -> Candidates | None:
        if candidates is None and holds_multiples(self._recorded, areal, self._water, self.band):
            candidates = Candidates([], [], [], _no_models)
        # A sum over an area loses less at the line's ends than two smaller fits would.
        return candidates and candidates._replace(areal=tuple(areal), shot_range=ENDLESS)

    def _by_moveout(self, multiples: Array, kept: float) -> tuple[Array, float] | None:
        settings = self._controls.settings
        if not (METHODS[settings.method].by_moveout and settings.polish) or (
            self._leader and not self._leader.used_moveout
        ):
            return None
        self._controls.logbook.progress(0.98, "removing by moveout")
        more = with_what_is_left(self._recorded, multiples, self._water, self.band, kept)
        self.used_moveout = bool(more)
        return more

    def separation(self, candidates: Candidates | None) -> Separation:
        window, channels, backend, wanted = self._window, self.channels, self._backend, self.wanted
        differences, source, near_gap = self._differences.shots(wanted), self.source, self._near_gap
        floors, solve = self.all_water.floor, self._on_stations
        solved = self._solved if window.geometry.flat else None
        # What is returned must not keep the working copy alive, unless it needs it.
        dense = None if near_gap else partial(dense_gathers, self._recorded, self._water, self.band)

        def reconstructed(chosen: np.ndarray, offsets: np.ndarray) -> Array:
            shots = np.searchsorted(wanted, channels.shot_numbers(chosen))
            fill = over_flat.near_gap(dense()) if dense else near_gap
            assert fill
            traces = differences.as_fired(backend, fill(shots, offsets * window.geometry.dx), shots)
            return in_units(channels.as_recorded(traces, chosen), window.peak)

        on_stations = cache(lambda: solved or solve(window, floors, source))
        found = Separation(
            self._nature, None, 1.0, [], source, self._derived, on_stations, reconstructed, self.soundings
        )
        if candidates is None:
            return found
        self._controls.logbook.progress(0.95, "fitting the models")
        self._controls.logbook.stopwatch.begin("subtraction")
        multiples, choice = subtract(self._recorded, candidates, self._water, self.band, self._controls.settings)
        few_events = self._recorded.time[-1] < 2 * self._water.floor.max() + SHORTEST_TRIAL * self.band.period
        if few_events and adds_energy(self._recorded, multiples):
            return found
        if few_events and takes_primaries(self._recorded, multiples, self._water, self.band):
            return replace(found, findings=[Finding(Kind.UNREVERSED)])
        more = None if few_events or choice.strength < 1 else self._by_moveout(multiples, choice.kept)
        multiples, kept = more or (multiples, choice.kept)
        volume = differences.restored(self._recorded, multiples)
        return replace(
            found,
            multiples=lambda chosen: in_units(channels.traces(volume, chosen, wanted), window.peak),
            kept=kept,
            by_moveout=bool(more),
            findings=[Finding(Kind.WEAKENED, (choice.strength,))] if choice.strength < 1 else [],
        )
