"""Calibrate a line and solve it window by window, on one process or several, from a checkpoint if there is one."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.pipeline.assessor import Assessor, Evidence
from gpu_epsi.pipeline.calibration import calibrate
from gpu_epsi.pipeline.conditioning import Calibration
from gpu_epsi.pipeline.products import FILLED, MULTIPLES, RECONSTRUCTED, Solved
from gpu_epsi.pipeline.records import Record
from gpu_epsi.progress import Progress, log, part_of, silent
from gpu_epsi.runtime.checkpoint import Checkpoint
from gpu_epsi.runtime.migrations import resumed_lassos
from gpu_epsi.runtime.plan import Plan
from gpu_epsi.runtime.ranks import Ranks
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.missing import Missing, missing_of
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.job import Job, Logbook

HANDOVER = "handover"  # the product that a window gives to the next
CALIBRATION_COST, ASSESSMENT_COST = 0.25, 0.25  # of a window's time, for the progress
Products = dict[str, np.ndarray]


@dataclass
class LineRun:
    plan: Plan
    line: Window  # all of it
    calibration: Calibration  # without its wavelet, until a window needs that
    job: Job
    ranks: Ranks = field(default_factory=Ranks)
    checkpoint: Checkpoint | None = None
    pilot: Logbook | None = None  # of the calibration, once that is whole
    records: list[Record] = field(default_factory=list)
    is_asked_again: bool = False  # for other products, after its first run
    evidence: Evidence | None = None  # once all multiples are done
    seconds: float = 0.0
    only: Solved | None = None  # a line of one window need not be solved again

    def __post_init__(self) -> None:
        self.windows = [index for index in range(len(self.plan)) if len(self.plan.members(index)[1])]

    def _calibrate(self, progress: Progress) -> None:
        """On the first rank, so that all have the same."""

        def work() -> tuple[Calibration, Logbook]:
            logbook = Logbook(progress, self.checkpoint.within("calibration") if self.checkpoint else None)
            with single_threaded_blas(), self.job.backend.active():
                found = calibrate(self.line, self.calibration, self.job.writing_to(logbook))
            logbook.stopwatch.stop()
            return found, replace(logbook, progress=silent, store=None)

        started = time.perf_counter()
        self.calibration, self.pilot = self.ranks.on_first(work)
        self.seconds += time.perf_counter() - started

    def _solved(self, window: Window, name: str, progress: Progress) -> Solved:
        assert self.pilot
        pilot, store = self.pilot, self.checkpoint.within(name) if self.checkpoint else None
        if store and (old := resumed_lassos(store, window, self.plan)):
            # Its own pilot was begun on the window itself, and goes on there.
            return Solved.of(
                window, self.calibration._replace(wavelet=None), self.job.writing_to(Logbook(progress, old))
            )
        logbook = Logbook(progress, store, list(pilot.history), list(pilot.findings), dict(pilot.derived))
        logbook.stop_reason, logbook.overlaps = pilot.stop_reason, pilot.overlaps
        return Solved.of(window, self.calibration, self.job.writing_to(logbook))

    @cached_property
    def _missing(self) -> Missing:
        return missing_of(self.line)

    def rows(self, name: str, index: int) -> np.ndarray:
        """The input's traces that a window's product is of, unless that is the near gap."""
        geometry, owned = self.plan.members(index)
        traces = geometry.trace[owned]
        if name == MULTIPLES:
            return traces
        return np.r_[traces[: 0 if name == FILLED else None], self._missing.among(traces).trace]

    def _product(self, solved: Solved, name: str, geometry: Geometry, owned: np.ndarray) -> np.ndarray:
        if name == MULTIPLES:
            return solved.multiples(owned)
        if name == RECONSTRUCTED:
            return solved.near_gap(*self.plan.near_offsets(geometry, owned))
        return solved.whole(name, owned[: 0 if name == FILLED else None], self._missing.among(geometry.trace[owned]))

    def _solve(
        self, index: int, wanted: tuple[str, ...], following: list[int], progress: Progress
    ) -> tuple[Record, Products]:
        (geometry, owned), started, backend = self.plan.members(index), time.perf_counter(), self.job.backend
        passed = self.plan.handover(index, geometry).entries
        with single_threaded_blas(), backend.active():
            if self.line.store and following:
                self.line.read_ahead(backend, geometry.trace, self.plan.members(following[0])[0].trace)
            window = replace(self.line, geometry=geometry, wanted=np.r_[owned, passed])
            solved = self.only or self._solved(window, _name(index), progress)
            self.only = solved if self.is_asked_again and len(self.windows) == 1 else None
            solved.job.logbook.progress = progress
            solved.job.logbook.stopwatch.begin("outputs")
            products = {name: self._product(solved, name, geometry, owned) for name in wanted}
            if MULTIPLES in wanted and len(passed):
                products[HANDOVER] = solved.multiples(passed)
            return solved.record(self.calibration, time.perf_counter() - started), products

    def _saved(self, index: int, wanted: tuple[str, ...]) -> tuple[Record, Products] | None:
        saved = self.checkpoint.load(_name(index)) if self.checkpoint else None
        if not saved or not all(product in saved for product in wanted):
            return None
        assert self.checkpoint
        settings = self.job.settings
        record = Record.from_array(saved.pop("record"), settings.field, self.checkpoint.first_sigma)
        return (record, saved) if (record.iterations, record.sigma) == (settings.iterations, settings.sigma) else None

    def _blended(self, index: int, products: Products, handed: np.ndarray | None) -> Products:
        """With the first shots' multiples drawn towards those that the window before made of them, in place."""
        if handed is None:
            return products
        (window, owned), before = self.plan.members(index), self.plan.members(index - 1)[0]
        entries, share = self.plan.handover(index - 1, before)
        _, theirs, ours = np.intersect1d(before.trace[entries], window.trace[owned], return_indices=True)
        multiples = products[MULTIPLES]
        multiples[ours] += (share[theirs, None] * (handed[theirs] - multiples[ours])).astype(multiples.dtype)
        return products

    def _solve_and_save(self, own: list[int], wanted: tuple[str, ...], progress: Progress) -> tuple[Record, Products]:
        record, products = self._solve(own[0], wanted, own[1:], progress)
        if self.checkpoint:
            self.checkpoint.save(_name(own[0]), {**products, "record": record.to_array()})
        return record, products

    def _round(
        self, own: list[int], wanted: tuple[str, ...], calibrating: Progress, solving: Progress
    ) -> tuple[list[tuple[Record, np.ndarray | None]], dict[int, Products]]:
        """`own` are this rank's window and its next, if it has any left.

        Returns each rank's record with what it hands over, and this rank's products.
        """
        ranks = self.ranks
        found = ranks.on_each(lambda: self._saved(own[0], wanted) if own else None)
        if found:
            log.info("Resumed window %d from the checkpoint.", self.windows.index(own[0]) + 1)
        unsolved = bool(own) and not found
        if not self.pilot and any(ranks.gather(lambda: unsolved)):
            self._calibrate(calibrating)
        outcome = ranks.on_each(lambda: self._solve_and_save(own, wanted, solving) if unsolved else found)
        if not outcome:
            return list(filter(None, ranks.gather(lambda: None))), {}
        record, products = outcome
        return list(filter(None, ranks.gather(lambda: (record, products.pop(HANDOVER, None))))), {own[0]: products}

    def _show(self, assessor: Assessor, solved: dict[int, Products], records: dict[int, Record]) -> None:
        for index, products in solved.items():
            geometry, owned = self.plan.members(index)
            off_middle = abs(self.windows.index(index) - len(self.windows) / 2 + 0.25)  # no two are equally far
            assessor.observe(geometry.select(owned), products[MULTIPLES], records[index], off_middle)

    def _rounds(
        self, wanted: tuple[str, ...], progress: Progress
    ) -> Iterator[tuple[list[Record], dict[int, Products]]]:
        """Each rank takes one window a round. Meeting after each lets a failure or a signal end them all.

        Yields the records of all ranks, and this one's products.
        """
        rank, size, handed = self.ranks.rank, self.ranks.size, dict[int, np.ndarray | None]()
        count = -(-len(self.windows) // size)
        edges = (CALIBRATION_COST + np.arange(count + 1)) / (CALIBRATION_COST + count + ASSESSMENT_COST)
        assessor = Assessor(self.line, self.calibration, self.job) if MULTIPLES in wanted else None
        for done in range(count):
            batch, own = self.windows[done * size :][:size], self.windows[done * size + rank :: size][:2]
            prefix = f"window {done + 1} of {count}: " if count > 1 else ""
            report = part_of(progress, edges[done], edges[done + 1], prefix)
            shared, solved = self._round(own, wanted, silent if done else part_of(progress, 0, edges[0]), report)
            records = [record for record, _ in shared]
            handed |= {index: passed for index, (_, passed) in zip(batch, shared)}
            solved = {index: self._blended(index, found, handed.get(index - 1)) for index, found in solved.items()}
            handed = {batch[-1]: handed[batch[-1]]}
            self.seconds += max(record.seconds for record in records)
            if assessor:
                self.ranks.gather(partial(self._show, assessor, solved, dict(zip(batch, records))))
            if assessor and done + 1 == count:
                self.ranks.gather(partial(progress, edges[-1], "assessment"))
                self.evidence = assessor.evidence(self.ranks)
            self.ranks.gather(partial(report if done + 1 < count else progress, 1.0, "done"))
            yield records, solved

    def run(
        self, wanted: tuple[str, ...], keep: Callable[[int, Products], None], progress: Progress = silent
    ) -> Iterator[int]:
        """Give `keep` the wanted products of each of this rank's windows. Yields how many are done, round by round."""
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
            overlaps = all(self.ranks.gather(lambda: self.job.backend.card))
            for records, solved in self._rounds(wanted, progress):
                if behind:
                    yield delivered(*behind)
                if overlaps:
                    behind = writer.submit(deliver, solved).result, records
                else:
                    yield delivered(partial(deliver, solved), records)
            if behind:
                yield delivered(*behind)


def _name(index: int) -> str:
    """As every release has stored a window."""
    return f"piece-{index:04d}"
