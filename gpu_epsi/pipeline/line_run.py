"""Solve a line window by window, with one wavelet, on one process or several."""

import time
from collections.abc import Callable, Container, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.backends.interface import Backend
from gpu_epsi.findings import Finding, Kind, Nature
from gpu_epsi.pipeline.causes import hidden_by
from gpu_epsi.pipeline.demultiple import demultiple
from gpu_epsi.pipeline.flags import idle_settings
from gpu_epsi.pipeline.outlook import Outlook
from gpu_epsi.pipeline.predictors import station_route
from gpu_epsi.pipeline.records import Record
from gpu_epsi.pipeline.separation import Separation
from gpu_epsi.prediction.logbook import Controls, Logbook
from gpu_epsi.progress import Iteration, Progress, log, silent
from gpu_epsi.runtime.checkpoint import Checkpoint
from gpu_epsi.runtime.plan import Plan
from gpu_epsi.runtime.ranks import Ranks
from gpu_epsi.settings import Settings
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.measures import evenly
from gpu_epsi.wavefield.upgoing import Source

CALIBRATION_WINDOWS = 2
DEPTH_SLACK = (5.0, 0.08)  # m and a share: a stated depth may be below the keel, and for another velocity
HANDOVER = "handover"  # the product that a window gives to the next
MODELLED_PRIMARIES = "direct"  # as the command, the result and checkpoints have named that product since 1.0
Products = dict[str, np.ndarray]


def needs_response(products: Container[str]) -> bool:
    return MODELLED_PRIMARIES in products or "impulse_response" in products


def _mean_filter(filters: list[tuple[int, list[float]]]) -> tuple[np.ndarray, np.ndarray]:
    """The mean of filters, each given with its first lag; and the lags."""
    lags = np.arange(min(first for first, _ in filters), max(first + len(taps) for first, taps in filters))
    total = sum(np.pad(taps, (first - lags[0], lags[-1] + 1 - first - len(taps))) for first, taps in filters)
    return np.asarray(total) / len(filters), lags


@dataclass
class _Rounds:
    """Progress through the whole line. A logbook holds this and not the run, which would then outlive its end."""

    progress: Progress
    count: int
    done: int = 0

    def report(self, fraction: float, stage: str) -> None:
        if self.count > 1:
            stage = f"part {min(self.done + 1, self.count)} of {self.count}: {stage}"
        self.progress(min(1.0, (self.done + fraction) / self.count), stage)


@dataclass
class LineRun:
    plan: Plan
    line: Window  # all of it
    outlook: Outlook
    settings: Settings
    backend: Backend
    ranks: Ranks = field(default_factory=Ranks)
    checkpoint: Checkpoint | None = None
    source: Source | None = None  # shared by all windows of clean data
    calibrations: list[Record] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)
    seconds: float = 0.0

    def __post_init__(self) -> None:
        self.windows = [index for index in range(len(self.plan.starts)) if len(self.plan.members(index)[1])]
        self.dt, self.read, self.nature = self.line.dt, self.line.reader, self.outlook.nature
        self._route = station_route(self.settings)
        shared = len(self.windows) > 1 and self._route and self._route.shares_wavelet and not self.nature
        self._calibrated = [self.windows[i] for i in evenly(len(self.windows), CALIBRATION_WINDOWS)] if shared else []
        self._only: tuple[Separation, Logbook] | None = None  # a line of one window need not be solved again

    def _product(self, name: str, separation: Separation, geometry: Geometry, owned: np.ndarray) -> np.ndarray:
        """The one place where traces come down from the device."""
        backend, edits = self.backend, self.line.edits
        if name == "reconstructed":
            templates, offsets = self.plan.near_offsets(geometry, owned)
            traces = separation.reconstructed(templates, offsets)
            return backend.result(edits.as_recorded(backend, traces, geometry.trace[templates], new=True))
        if name not in ("multiples", HANDOVER):
            solution = separation.on_stations()
            traces = (solution.modelled_primaries if name == MODELLED_PRIMARIES else solution.impulse_response)(owned)
        elif separation.multiples:
            traces = separation.multiples(owned)
        else:
            backend.check_solves()  # one that failed would also have found no multiples
            return np.zeros((len(owned), self.line.samples), np.float32)
        return backend.result(edits.as_recorded(backend, traces, geometry.trace[owned]))

    def _members(self, index: int, wanted: tuple[str, ...]) -> tuple[Geometry, np.ndarray]:
        return (self.plan.members if wanted else self.plan.core)(index)

    def _solve(self, name: str, index: int, wanted: tuple[str, ...], following: list[int]) -> tuple[Record, Products]:
        (geometry, owned), started = self._members(index, wanted), time.perf_counter()
        passed = self.plan.handover(index, geometry).entries if wanted else owned[:0]
        with single_threaded_blas(), self.backend.active():
            if self._only:
                separation, logbook = self._only
                logbook.progress = self._rounds.report
            else:
                store = self.checkpoint.within(name) if self.checkpoint else None
                logbook = Logbook(self.settings.iterations, needs_response(wanted), self._rounds.report, store)
                self._rounds.report(0.0, "filling the grid")
                if self.line.store and following:
                    self.line.read_ahead(self.backend, geometry.trace, self._members(following[0], wanted)[0].trace)
                window = replace(
                    self.line,
                    geometry=geometry,
                    wanted=np.r_[owned, passed],
                    subdivisions=self.outlook.subdivisions,
                    banded=self.plan.banded,
                    swaths=self.outlook.swaths,
                )
                separation = demultiple(
                    window, self.backend, Controls(self.settings, logbook, self.source), self.nature
                )
                self._only = (separation, logbook) if len(self.windows) == 1 else None
            logbook.stopwatch.begin("outputs")
            products = {product: self._product(product, separation, geometry, owned) for product in wanted}
            if "multiples" in wanted and len(passed):
                products[HANDOVER] = self._product(HANDOVER, separation, geometry, passed)
        return Record.of(separation, logbook, time.perf_counter() - started), products

    def _solve_or_load(
        self, name: str, index: int, wanted: tuple[str, ...], following: list[int]
    ) -> tuple[Record, Products]:
        saved = self.checkpoint.load(name) if self.checkpoint else None
        if saved and all(product in saved for product in wanted):
            record = Record.from_array(saved.pop("record"), self.settings.field)
            if record.iterations == self.settings.iterations:
                log.info("Resumed %s from the checkpoint.", name)
                return record, saved
        record, products = self._solve(name, index, wanted, following)
        if self.checkpoint:
            self.checkpoint.save(name, {**products, "record": record.to_array()})
        return record, products

    def _blended(self, index: int, products: Products, handed: np.ndarray | None) -> Products:
        """With the first shots' multiples drawn towards those that the window before made of them, in place."""
        if handed is None:
            return products
        (window, owned), before = self.plan.members(index), self.plan.members(index - 1)[0]
        entries, share = self.plan.handover(index - 1, before)
        _, theirs, ours = np.intersect1d(before.trace[entries], window.trace[owned], return_indices=True)
        multiples = products["multiples"]
        multiples[ours] += (share[theirs, None] * (handed[theirs] - multiples[ours])).astype(multiples.dtype)
        return products

    def _rounds_of(
        self, stem: str, indices: list[int], wanted: tuple[str, ...]
    ) -> Iterator[tuple[list[Record], dict[int, Products]]]:
        """Each rank takes one window a round. Meeting after each lets a failure or a signal end them all.

        Yields the records of all ranks, and this one's products.
        """
        handed: dict[int, np.ndarray | None] = {}
        rank, size = self.ranks.rank, self.ranks.size
        for start in range(0, len(indices), size):
            batch, solved = indices[start : start + size], dict[int, Products]()

            def solve(own: list[int], solved: dict[int, Products]) -> tuple[Record, np.ndarray | None] | None:
                if not own:
                    return None
                record, solved[own[0]] = self._solve_or_load(f"{stem}-{own[0]:04d}", own[0], wanted, own[1:2])
                return record, solved[own[0]].pop(HANDOVER, None)

            outcomes = [
                outcome
                for outcome in self.ranks.gather(partial(solve, indices[start + rank :: size], solved))
                if outcome
            ]
            handed.update({index: traces for index, (_, traces) in zip(batch, outcomes)})
            solved = {
                index: self._blended(index, products, handed.get(index - 1)) for index, products in solved.items()
            }
            handed = {batch[-1]: handed[batch[-1]]}
            records = [record for record, _ in outcomes]
            self.seconds += max(record.seconds for record in records)
            self.ranks.gather(lambda: self._rounds.report(1.0, "done"))
            self._rounds.done += 1
            yield records, solved

    def _calibrate(self) -> None:
        for records, _ in self._rounds_of("calibration", self._calibrated, ()):
            self.calibrations += records
        found = [record for record in self.calibrations if record.found_multiples]
        if found and self._route:
            self.nature = max((record.nature for record in found), key=lambda nature: nature.raw)
            if self.nature.raw:
                return
            shapings = [(-(len(r.shaping) // 2), r.shaping) for r in found if r.shaping and self._route.keeps_scale]
            wavelet, lags = _mean_filter([(record.first_lag, record.wavelet) for record in found])
            self.source = Source(wavelet, lags, _mean_filter(shapings)[0] if shapings else None)

    def run(
        self, wanted: tuple[str, ...], keep: Callable[[int, Products], None], progress: Progress = silent
    ) -> Iterator[int]:
        """Give `keep` the wanted products of each of this rank's windows. Yields how many are done, round by round."""
        rounds = sum(-(-len(indices) // self.ranks.size) for indices in (self._calibrated, self.windows))
        self._rounds = _Rounds(progress, rounds)
        if self._calibrated and not self.calibrations:
            self._calibrate()
        self.records = []

        def deliver(solved: dict[int, Products]) -> None:
            while solved:
                keep(*solved.popitem())

        def delivered(finish: Callable[[], None], records: list[Record]) -> int:
            self.ranks.gather(finish)
            self.records += records
            return len(self.records)

        # Beside a card the host is idle, and writes one window while the next is solved.
        with ThreadPoolExecutor(1, "gpu-epsi-writer") as writer:
            behind: tuple[Callable[[], None], list[Record]] | None = None
            overlaps = all(self.ranks.gather(lambda: self.backend.card))
            for records, solved in self._rounds_of("piece", self.windows, wanted):
                if behind:
                    yield delivered(*behind)
                if overlaps:
                    behind = writer.submit(deliver, solved).result, records
                else:
                    yield delivered(partial(deliver, solved), records)
            if behind:
                yield delivered(*behind)

    def mean_source(self) -> Source:
        found = [record for record in self.every_record if record.found_multiples] or self.every_record
        return self.source or Source(*_mean_filter([(record.first_lag, record.wavelet) for record in found]))

    def wavelet(self) -> tuple[np.ndarray, float]:
        """The samples, and the time of the first."""
        source = self.mean_source()
        return source.wavelet, float(source.lags[0] * self.dt)

    @property
    def every_record(self) -> list[Record]:
        return self.calibrations + self.records

    def history(self) -> list[Iteration]:
        """Of the first window that took steps."""
        return next((record.history for record in self.every_record if record.history), [])

    def stage_seconds(self) -> dict[str, float]:
        """Summed over the windows that were solved in this run, on whichever rank."""
        stages = dict.fromkeys(stage for record in self.every_record for stage in record.stage_seconds)
        return {stage: sum(record.stage_seconds.get(stage, 0.0) for record in self.every_record) for stage in stages}

    def primaries_kept(self) -> float | None:
        """The least share of any planted primary, also in the windows where a shared filter was fitted."""
        return min((r.primaries_kept for r in self.every_record if r.primaries_kept is not None), default=None)

    def found_nature(self) -> Nature:
        return max((record.nature for record in self.records), key=lambda nature: nature.raw)

    def decisions(self) -> list[str]:
        said = [self.found_nature().value]
        depths = [depth for record in self.records if record.found_multiples for depth in record.water_depths or ()]
        if depths:
            ends = sorted({round(min(depths)), round(max(depths))})
            said.append(f"The sea floor was found at {' to '.join(map(str, ends))} m.")
        if any(record.by_moveout for record in self.records):
            said.append("A Radon filter took what was left of the multiples, where their moveout set them apart.")
        return said

    def soundings(self) -> np.ndarray:
        """`[sounding, (x, y, depth)]` of the sea floor, m."""
        return np.array([row for record in self.records for row in record.soundings]).reshape(-1, 3)

    def _cause(self) -> list[Finding]:
        with single_threaded_blas(), self.backend.active():
            found = self.ranks.on_first(lambda: hidden_by(self.line, self.backend, self.settings))
        return [found] if found else []

    def _overruled_depth(self) -> list[Finding]:
        headers, found = self.line.geometry.depths.water, [r.soundings for r in self.records if r.found_multiples]
        stated = self.settings.water_depth or (float(np.median(headers[headers > 0])) if headers.any() else 0.0)
        depths = [depth for soundings in found for *_, depth in soundings]
        if not stated or not depths or len(self.records) < len(self.windows):
            return []
        depth = float(np.median(depths))
        source = "--water-depth says" if self.settings.water_depth else "The headers say"
        differs = abs(depth - stated) > DEPTH_SLACK[0] + DEPTH_SLACK[1] * depth
        return [Finding(Kind.DEPTH_OVERRULED, (source, stated, depth))] if differs else []

    def findings(self) -> list[Finding]:
        """Windows give the same warning with different figures, and one of each kind is enough."""
        by_kind = {finding.kind: finding for record in self.every_record for finding in record.findings}
        by_kind.pop(Kind.NO_MULTIPLES, None)
        empty, count = sum(not record.found_multiples for record in self.records), len(self.records)
        first = Finding(Kind.NO_MULTIPLES) if empty == count else Finding(Kind.SOME_WITHOUT_MULTIPLES, (empty, count))
        return (
            [first] * bool(empty)
            + (self._cause() if 2 * empty > count == len(self.windows) else self._overruled_depth())
            + list(by_kind.values())
            + [Finding(Kind.NARROW_MARGINS)] * self.plan.margins_are_narrow
            + list(idle_settings(self.settings, self.line.geometry, self.found_nature()))
        )
