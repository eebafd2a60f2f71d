"""What the solve of one window gives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.pipeline.conditioning import Recorded
from gpu_epsi.pipeline.subtraction import Removal
from gpu_epsi.prediction.epsi.updates import modelled_primaries, sparse_response
from gpu_epsi.prediction.layered import LayeredPrediction
from gpu_epsi.survey.missing import Missing
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.state import State
from gpu_epsi.wavefield.surface import SquareSurface


class Response(NamedTuple):
    """Cubes like the square of this part of a surface."""

    part: SquareSurface
    spikes: Array
    primaries: Array


@dataclass(frozen=True, eq=False)
class Separation:
    """The multiples, and the last state. Its calls take entries of the window's geometry.

    They give `[entry, time]` on the device, in the input's units and at its times.
    """

    recorded: Recorded
    state: State
    removal: Removal | None  # None if the data hold no multiples
    job: Job

    def multiples(self, entries: np.ndarray) -> Array:
        assert self.removal
        return self.recorded.as_input(self.removal.multiples, self.recorded.wanted, entries)

    @cached_property
    def _responses(self) -> list[Response]:
        """For each part of the surface. They are solved for if need be."""
        state, job, found = self.state, self.job, list[Response]()
        if not job.wants_response and job.settings.iterations:  # no steps were kept for it, so it has as many again
            job = replace(job, settings=replace(job.settings, iterations=job.settings.iterations + job.logbook.steps))
        wavelet, response, before = state.wavelet, state.response, list(job.logbook.history)
        for part in state.surface.parts() if wavelet and wavelet.samples.any() else ():
            assert wavelet
            square = part.square()
            response = sparse_response(square, wavelet, job) if response is None else response
            found.append(Response(part, response, modelled_primaries(square, response, wavelet, job)))
            # The state's response and the checkpoint are the first part's. Each of the others has the same budget.
            response, job = None, job.writing_to(replace(job.logbook, history=list(before), store=None))
        if not any(own.spikes.any() for own in found):
            job.logbook.findings.append(Finding(Kind.EMPTY_RESPONSE))
        return found

    def modelled(self, entries: np.ndarray, spikes: bool) -> Array:
        """The modelled primaries; or the impulse response, at the nearest stations, since resampling would smear it."""
        wanted = self.recorded.wanted
        volume = wanted.backend.zeros(wanted.traces.shape)
        for part, response, primaries in self._responses:
            rows = wanted.backend.index(np.searchsorted(wanted.cells.gathers, part.wanted.cells.gathers))
            volume[rows] = part.from_square(response if spikes else primaries, part.wanted, spikes)
        return self.recorded.as_input(volume, wanted, entries, scaled=not spikes)

    def _where_missing(
        self, part: SquareSurface, cube: Array, missing: Missing, entries: np.ndarray, spikes: bool
    ) -> Array:
        recorded, backend = self.recorded, self.job.backend
        positions, shot = np.unique(missing.position, return_inverse=True)
        order, counts = np.argsort(shot, kind="stable"), np.bincount(shot)
        place = np.empty(len(shot), int)
        place[order] = np.arange(len(shot)) - np.repeat(np.cumsum(counts) - counts, counts)
        offsets = np.full((len(positions), counts.max()), missing.offset[0])
        offsets[shot, place] = missing.offset
        empty = backend.zeros((*offsets.shape, recorded.gathers.samples))
        volume = part.from_square(
            cube, Gathers.on_line(backend, empty, recorded.gathers.dt, offsets, positions), spikes
        )
        traces = volume[backend.index(shot), backend.index(place)]
        if spikes:
            return recorded.channels.as_recorded(traces, entries)
        return recorded.in_units(traces, entries, recorded.differences.guns[recorded.channels.gather[entries]])

    def modelled_where_missing(self, missing: Missing, templates: np.ndarray, spikes: bool) -> Array:
        """The same for traces that were not recorded, on a straight line. `templates` are theirs, as entries."""
        for part, response, primaries in self._responses:
            return self._where_missing(part, response if spikes else primaries, missing, templates, spikes)
        return self.modelled(templates, spikes)  # zeros

    def filled(self, missing: Missing, templates: np.ndarray) -> Array:
        """The data of those traces, as the solve last had them."""
        part = next(self.state.surface.parts())
        return self._where_missing(part, part.square().cube, missing, templates, spikes=False)

    def reconstructed(self, templates: np.ndarray, offsets: np.ndarray) -> Array:
        """The filled data of these entries' shots, one entry each, at their signed `offsets[entry, offset]`, m."""
        recorded, surface, earth = self.recorded, self.state.surface, self.state.earth
        gather = recorded.channels.gather[templates]
        order = np.argsort(gather)
        source = LayeredPrediction(surface.recorded, surface.scene, earth) if earth else surface
        traces = source.near_gap(recorded.gathers.select(gather[order]), offsets[order])
        traces = traces[recorded.gathers.backend.index(np.argsort(order))].reshape(offsets.size, -1)
        count = offsets.shape[1]
        return recorded.in_units(
            traces, np.repeat(templates, count), np.repeat(recorded.differences.guns[gather], count)
        )

    def soundings(self, sources: np.ndarray) -> np.ndarray:
        """`[gather, (x, y, depth)]` under the wanted gathers, m. `sources` are each entry's shot on the map."""
        scene, wanted = self.state.surface.scene, self.recorded.wanted
        places, points = wanted.sources, self.recorded.channels.by_gather(sources)[wanted.cells.gathers]
        if scene.on_map:
            places = np.take_along_axis(wanted.midpoints, wanted.distances.argmin(axis=1)[:, None], axis=1)[:, 0]
            points = scene.on_map(places)
        return np.stack([points.real, points.imag, scene.depth(places)], axis=1)
