"""A window of a sail line: each gun and streamer as a 2D line, fitted together with a 3D prediction from them all."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.findings import Finding, Kind, Nature
from gpu_epsi.pipeline.over_area import Recorded, predict_over_area
from gpu_epsi.pipeline.raw_window import RawWindow
from gpu_epsi.pipeline.separation import Separation
from gpu_epsi.prediction.logbook import Controls, Logbook, Route
from gpu_epsi.progress import part_of, silent
from gpu_epsi.survey.soundings import sound
from gpu_epsi.survey.sublines import strays, subline, swaths_of, track_under
from gpu_epsi.survey.window import Window

FEWEST_SHOTS, FEWEST_CHANNELS = 4, 4  # of a subline in a window; a shorter scrap of one is left as it is
SOUNDED, LED, SUMMED = 0.12, 0.18, 0.65  # shares of a swath's time
Parts = list[tuple[np.ndarray, Separation]]  # of sublines, each with its entries in the window


class _Responses(NamedTuple):
    modelled_primaries: Callable[[np.ndarray], Array]
    impulse_response: Callable[[np.ndarray], Array]


def _is_wanted(window: Window, entries: np.ndarray) -> bool:
    return window.wanted is None or bool(np.isin(entries, window.wanted).any())


def _is_usable(window: Window, entries: np.ndarray) -> bool:
    geometry, usable = window.geometry, entries[window.trusted[entries]]
    shots, channels = (len(np.unique(values[usable])) for values in (geometry.shot, geometry.offset))
    return shots >= FEWEST_SHOTS and channels >= FEWEST_CHANNELS


def usable_swaths(window: Window) -> Iterator[list[np.ndarray]]:
    """The entries of each of a swath's sublines."""
    for swath in swaths_of(window.geometry, window.swaths):
        if usable := [own for own in swath if _is_wanted(window, own) and _is_usable(window, own)]:
            yield usable


class Swath:
    """The working copies of some neighbouring sublines, and the sea floor under them. The first leads the others."""

    def __init__(
        self,
        window: Window,
        sublines: list[np.ndarray],
        route: Route | None,
        backend: Backend,
        controls: Controls,
        nature: Nature,
    ) -> None:
        self._controls, self._sublines, self._step = controls, sublines, window.geometry.dx
        self.track, logbook = track_under(window.geometry), controls.logbook
        self._over_area = nature.raw and (window.geometry.abreast or strays(window.geometry))
        self._raws, self._recorded, self._logbooks = list[RawWindow](), list[Recorded](), list[Logbook]()
        depths = []
        for index, entries in enumerate(sublines):
            logbook.progress(SOUNDED * index / len(sublines), "finding the sea floor")
            line, (*_, gun, streamer) = window.subline(entries), window.geometry.layout[entries[0]].tolist()
            store = logbook.store and logbook.store.within(f"gun {gun} streamer {streamer}")
            self._logbooks.append(own := replace(logbook, history=[], store=store, progress=silent))
            raw = RawWindow(
                line, route, backend, replace(controls, logbook=own), nature, self._raws[0] if index else None
            )
            placed = subline(line.geometry, raw.channels, raw.everything, self.track)
            self._recorded.append(Recorded(raw.everything, placed, raw.all_water, streamer, raw.wanted))
            self._raws.append(raw)
            depths.append(raw.channels.by_shot(line.geometry.depths.water))
        logbook.stopwatch.begin("sea floor")
        self.floor, self.picks, self.headers = sound([own[:3] for own in self._recorded], self._raws[0].band, depths)

    def _soundings(self, own: Recorded) -> np.ndarray:
        places = own.line.midpoints[own.wanted, np.abs(own.line.offsets).argmin()]
        points = self.track.points(places)
        return np.stack([points.real, points.imag, self.floor.depth(places)], axis=1)

    def separations(self) -> Parts:
        (leader, *_), controls, parts = self._raws, self._controls, Parts()
        progress, edges = controls.logbook.progress, np.linspace(SUMMED, 1, len(self._raws) + 1).tolist()
        self._logbooks[0].progress = part_of(progress, SOUNDED, LED)
        first = leader.candidates()
        controls.logbook.history[:] = controls.logbook.history or self._logbooks[0].history
        summing = replace(controls, logbook=replace(controls.logbook, progress=part_of(progress, LED, SUMMED)))
        areal = predict_over_area(
            self._recorded, self.floor, self.track, leader.band, self._step, leader.source, summing
        )
        for index, raw in enumerate(self._raws):
            self._logbooks[index].progress = part_of(progress, *edges[index : index + 2])
            models = next(areal) if self._over_area else []
            along = raw.candidates() if index else first
            found = raw.separation(raw.with_areal(along, models) if models else along)
            parts.append((self._sublines[index], replace(found, soundings=self._soundings(self._recorded[index]))))
            self._logbooks[index].progress, first = silent, None
        return parts


def _joined(window: Window, backend: Backend, parts: Parts, nature: Nature) -> Separation:
    def gathered(traces_of: Callable[[Separation], Callable[..., Array] | None]) -> Callable[..., Array]:
        def traces(chosen: np.ndarray, *more: np.ndarray) -> Array:
            out = backend.zeros((len(chosen), window.samples), np.float32 if 1e-30 < window.peak < 1e30 else np.float64)
            for entries, part in parts:
                own = np.flatnonzero(np.isin(chosen, entries))
                if len(own) and (source := traces_of(part)):
                    out[backend.index(own)] = source(np.searchsorted(entries, chosen[own]), *(v[own] for v in more))
            return out

        return traces

    separations = sorted((part for _, part in parts), key=lambda part: part.multiples is None)
    scraps = any(_is_wanted(window, own) and not _is_usable(window, own) for own in window.geometry.sublines)
    responses = _Responses(
        gathered(lambda part: part.on_stations().modelled_primaries),
        gathered(lambda part: part.on_stations().impulse_response),
    )
    return Separation(
        nature,
        gathered(lambda part: part.multiples) if any(part.multiples for part in separations) else None,
        min((part.kept for part in separations), default=1.0),
        [finding for part in separations for finding in part.findings] + [Finding(Kind.SCRAPS)] * scraps,
        separations[0].source if parts else None,
        separations[0].derived if parts else {},
        lambda: responses,
        gathered(lambda part: part.reconstructed),
        np.concatenate([part.soundings for part in separations if part.soundings is not None]) if parts else None,
        any(part.by_moveout for part in separations),
    )


def separate_swaths(
    window: Window, route: Route | None, backend: Backend, controls: Controls, nature: Nature
) -> Separation:
    swaths, logbook, parts = list(usable_swaths(window)), controls.logbook, Parts()
    for index, sublines in enumerate(swaths):
        own = replace(logbook, progress=part_of(logbook.progress, index / len(swaths), (index + 1) / len(swaths)))
        parts += Swath(window, sublines, route, backend, replace(controls, logbook=own), nature).separations()
    return _joined(window, backend, parts, nature)
