"""A window's solve as what a run keeps of it: traces on the host, and its record."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.pipeline.conditioning import Calibration
from gpu_epsi.pipeline.driver import separate
from gpu_epsi.pipeline.records import SOUNDINGS, Record
from gpu_epsi.pipeline.separation import Separation
from gpu_epsi.pipeline.subtraction import Removal
from gpu_epsi.survey.missing import Missing
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.measures import evenly

MULTIPLES, RESPONSE, RECONSTRUCTED, FILLED = "multiples", "impulse_response", "reconstructed", "filled"
MODELLED_PRIMARIES = "direct"  # as the command, the result and checkpoints name that product
FEWEST_SHOTS, FEWEST_CHANNELS = 4, 4  # of one of several sublines; a shorter scrap is left as it is
ALIASED_ENERGY = 0.1  # share in the outer quarter of the wavenumbers; evenly spread energy gives 0.25
EDGE_ENERGY = 0.04  # share of the wavelet's energy in a tenth of its window at either end


def needs_response(products: Container[str]) -> bool:
    return MODELLED_PRIMARIES in products or RESPONSE in products


def usable_part(window: Window) -> tuple[Window | None, np.ndarray]:
    """Without the sublines that are too short to predict from; and each entry's place in that, or -1."""
    geometry, trusted, usable = window.geometry, window.trusted, np.zeros(len(window.trusted), bool)
    for entries in geometry.sublines:
        shots, channels = (
            len(np.unique(values[entries[trusted[entries]]])) for values in (geometry.shot, geometry.offset)
        )
        usable[entries] = (
            shots >= (1 if geometry.straight or geometry.flat else FEWEST_SHOTS) and channels >= FEWEST_CHANNELS
        )
    places = np.where(usable, np.cumsum(usable) - 1, -1)
    wanted = places[places >= 0] if window.wanted is None else places[window.wanted][usable[window.wanted]]
    if not len(wanted) or not trusted[usable][wanted].any():
        return None, np.full(len(places), -1)
    return replace(window, geometry=geometry if usable.all() else geometry.select(usable), wanted=wanted), places


def _is_aliased(gathers: Gathers) -> bool:
    """By the fullest gather. One with holes would spread its energy over all wavenumbers anyway."""
    backend, gather = gathers.backend, gathers.select(gathers.fullest(1))
    live = np.flatnonzero(gather.live[0])
    if len(live) <= np.ptp(live):
        return False
    spectrum = backend.fft2(gather.traces[:, live[0] : live[-1] + 1].astype(backend.complex), (0, 1))
    power = backend.download((abs(spectrum) ** 2).sum(axis=(0, 2)))
    return bool(power[np.abs(np.fft.fftfreq(len(power))) > 0.375].sum() > ALIASED_ENERGY * power.sum())


def _doubts(separation: Separation, removal: Removal) -> Iterator[Finding]:
    """For modelled data. Raw records are always aliased somewhere, and a gun's bubble fills any window."""
    state = separation.state
    if _is_aliased(separation.recorded.wanted):
        yield Finding(Kind.ALIASED, (separation.recorded.spacing,))
    if state.wavelet and separation.job.settings.wavelet is None and removal.by_inversion_alone and not state.earth:
        energy, edge = state.wavelet.samples**2, max(1, len(state.wavelet.samples) // 10)
        if max(energy[:edge].sum(), energy[-edge:].sum()) > EDGE_ENERGY * energy.sum():
            yield Finding(Kind.FULL_WINDOW)


@dataclass(frozen=True, eq=False)
class Solved:
    """One window. Its calls take entries of its geometry, and give `[entry, time]` on the host."""

    window: Window
    job: Job
    separation: Separation | None
    places: np.ndarray  # of its entries in the separation

    @classmethod
    def of(cls, window: Window, calibration: Calibration, job: Job) -> "Solved":
        part, places = usable_part(window)
        if part and len(part.trusted) < len(places):
            job.logbook.findings.append(Finding(Kind.SCRAPS))
        return cls(window, job, separate(part, calibration, job) if part else None, places)

    def _on_host(
        self, entries: np.ndarray, traces_of: Callable[[Separation, np.ndarray], Array], new: int = 0
    ) -> np.ndarray:
        """Only here do traces come down from the device. There are so many `new` ones for each entry, or its own.

        `traces_of` gets a mask of the entries that were solved.
        """
        window, backend, solved, count = self.window, self.job.backend, self.places[entries] >= 0, max(new, 1)
        if not self.separation or not solved.any():
            return np.zeros((len(entries) * count, window.samples), np.float32)
        indices = np.repeat(window.geometry.trace[entries[solved]], count)
        found = backend.result(window.edits.as_recorded(backend, traces_of(self.separation, solved), indices, new > 0))
        if solved.all():
            return found
        out = np.zeros((len(entries) * count, window.samples), found.dtype)
        out[np.repeat(solved, count)] = found
        return out

    def multiples(self, entries: np.ndarray) -> np.ndarray:
        if self.separation and not self.separation.removal:
            self.job.backend.check_solves()  # one that failed would also have found no multiples
            return np.zeros((len(entries), self.window.samples), np.float32)
        return self._on_host(entries, lambda separation, solved: separation.multiples(self.places[entries[solved]]))

    def near_gap(self, entries: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Of these entries' shots, at `offsets[entry, offset]` in stations."""
        places, metres = self.places[entries], offsets * self.window.geometry.dx
        return self._on_host(
            entries, lambda own, solved: own.reconstructed(places[solved], metres[solved]), offsets.shape[1]
        )

    def whole(self, name: str, entries: np.ndarray, missing: Missing) -> np.ndarray:
        """The response, the modelled primaries or the filled data: at the entries, and then at the missing traces."""
        traces, spikes = self.window.geometry.trace, name == RESPONSE
        order = np.argsort(traces)
        templates = order[np.searchsorted(traces[order], missing.template)]

        def elsewhere(separation: Separation, solved: np.ndarray) -> Array:
            own, places = missing.select(solved), self.places[templates[solved]]
            return (
                separation.filled(own, places)
                if name == FILLED
                else separation.modelled_where_missing(own, places, spikes)
            )

        live = self._on_host(entries, lambda own, solved: own.modelled(self.places[entries[solved]], spikes))
        return np.concatenate([live, self._on_host(templates, elsewhere, 1)]) if len(templates) else live

    def record(self, calibration: Calibration, seconds: float) -> Record:
        logbook, separation, geometry = self.job.logbook, self.separation, self.window.geometry
        removal, wavelet = (separation.removal, separation.state.wavelet) if separation else (None, None)
        floor = separation.soundings(geometry.layout["source"][self.places >= 0]) if separation else np.zeros((0, 3))
        findings = [*([] if removal else [Finding(Kind.NO_MULTIPLES)]), *logbook.findings]
        if removal and not removal.by_inversion_alone:  # then the result does not rest on the wavelet
            findings = [finding for finding in findings if finding.kind is not Kind.AMBIGUOUS]
        if separation and removal and not calibration.scene.point_source:
            findings += _doubts(separation, removal)
        return Record(
            wavelet=(wavelet.samples * calibration.peak / geometry.dx).tolist() if wavelet else [0.0],
            first_lag=wavelet.first if wavelet else 0,
            history=list(logbook.history),
            findings=findings,
            derived=logbook.derived,
            iterations=self.job.settings.iterations,
            seconds=seconds,
            point_source=calibration.scene.point_source,
            water_depths=[float(floor[:, 2].min()), float(floor[:, 2].max())] if len(floor) else None,
            soundings=floor[evenly(len(floor), SOUNDINGS)].round(2).tolist(),
            by_moveout=bool(removal and removal.by_moveout),
            stop_reason=logbook.stop_reason.value,
            sigma=self.job.settings.sigma,
            stage_seconds=logbook.stopwatch.read(),
        )
