"""What the solve of one window gives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.pipeline.conditioning import Recorded
from gpu_epsi.pipeline.subtraction import Removal
from gpu_epsi.prediction.epsi.updates import modelled_primaries, sparse_response
from gpu_epsi.prediction.layered import LayeredPrediction
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.state import State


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
    def _responses(self) -> tuple[Array, Array]:
        """The impulse response and the modelled primaries, like the wanted gathers. They are solved for if need be."""
        state, job, wanted = self.state, self.job, self.recorded.wanted
        if not job.wants_response:  # no steps were kept for it, so it has a budget of its own
            job = job.writing_to(replace(job.logbook, history=[]))
        backend, wavelet, found = wanted.backend, state.wavelet, state.response
        before = list(job.logbook.history)
        response, primaries = backend.zeros((2, *wanted.traces.shape))
        for part in state.surface.parts() if wavelet and wavelet.samples.any() else ():
            assert wavelet
            square = part.square()
            rows = backend.index(np.searchsorted(wanted.cells.gathers, part.wanted.cells.gathers))
            found = sparse_response(square, wavelet, job) if found is None else found
            response[rows] = part.from_square(found, part.wanted, spikes=True)
            primaries[rows] = part.from_square(modelled_primaries(square, found, wavelet, job), part.wanted)
            # The state's response and the checkpoint are the first part's. Each of the others has the same budget.
            found, job = None, job.writing_to(replace(job.logbook, history=list(before), store=None))
        if not response.any():
            job.logbook.findings.append(Finding(Kind.EMPTY_RESPONSE))
        return response, primaries

    def impulse_response(self, entries: np.ndarray) -> Array:
        """At the stations, and not resampled, since that would smear its spikes."""
        return self.recorded.as_input(self._responses[0], self.recorded.wanted, entries, scaled=False)

    def modelled_primaries(self, entries: np.ndarray) -> Array:
        return self.recorded.as_input(self._responses[1], self.recorded.wanted, entries)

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
