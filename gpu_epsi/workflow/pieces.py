"""Solve a line piece by piece, with one wavelet, on one process or several."""

import json
import re
import time
from collections.abc import Callable, Container, Iterator
from dataclasses import asdict, astuple, dataclass, field

import numpy as np

from gpu_epsi.backends.interface import Backend
from gpu_epsi.methods.findings import NO_MULTIPLES
from gpu_epsi.methods.job import Iteration, Job, Progress, Source, log, silent
from gpu_epsi.methods.line import evenly
from gpu_epsi.methods.routes import route
from gpu_epsi.methods.settings import Settings
from gpu_epsi.pipeline.piece import Piece
from gpu_epsi.wavefield.water import VELOCITY
from gpu_epsi.workflow.checkpoint import Checkpoint
from gpu_epsi.workflow.plan import Plan
from gpu_epsi.workflow.ranks import Ranks

CALIBRATION_PIECES = 2
SAFE_MARGIN = 200.0  # m
NARROW_MARGINS = "Memory allowed only narrow margins between pieces, which weakens the prediction of dipping multiples."
Products = dict[str, np.ndarray]


def needs_response(products: Container[str]) -> bool:
    return "direct" in products or "impulse_response" in products


@dataclass
class Record:
    """How the solve of one piece went."""

    wavelet: list[float]
    first_lag: int
    shaping: list[float] | None
    history: list[Iteration]
    findings: list[str]
    derived: dict[str, float]
    iterations: int | None
    seconds: float
    raw_because: str = ""
    primaries_kept: float | None = None
    floor: list[float] | None = None  # its least and greatest time

    @classmethod
    def of(cls, piece: Piece, seconds: float) -> "Record":
        source, water = piece.source, piece.water
        return cls(
            wavelet=source.wavelet.tolist(),
            first_lag=int(source.lags[0]),
            shaping=None if source.shaping is None else source.shaping.tolist(),
            history=list(piece.job.history),
            findings=list(piece.job.findings),
            derived=piece.derived,
            iterations=piece.job.settings.iterations,
            seconds=seconds,
            raw_because=piece.raw_because or "",
            primaries_kept=piece.kept,
            floor=water and [float(water.floor.min()), float(water.floor.max())],
        )

    def to_array(self) -> np.ndarray:
        return np.array(json.dumps({**asdict(self), "history": [astuple(row) for row in self.history]}))

    @classmethod
    def from_array(cls, array: np.ndarray) -> "Record":
        values = json.loads(str(array))
        return cls(**{**values, "history": [Iteration(*row) for row in values["history"]], "seconds": 0.0})


def _mean_filter(filters: list[tuple[int, list[float]]]) -> tuple[np.ndarray, np.ndarray]:
    """The mean of filters, each given with its first lag; and the lags."""
    lags = np.arange(min(first for first, _ in filters), max(first + len(taps) for first, taps in filters))
    total = sum(np.pad(taps, (first - lags[0], lags[-1] + 1 - first - len(taps))) for first, taps in filters)
    return np.asarray(total) / len(filters), lags


@dataclass
class LineSolver:
    plan: Plan
    read: Callable[[np.ndarray], np.ndarray]  # trace indices to samples
    dt: float
    settings: Settings
    backend: Backend
    progress: Progress = silent
    ranks: Ranks = field(default_factory=Ranks)
    checkpoint: Checkpoint | None = None
    source: Source | None = None
    records: list[Record] = field(default_factory=list)  # of the calibration first, then of the pieces
    calibrations: int = 0
    seconds: float = 0.0

    def __post_init__(self) -> None:
        self.pieces = [index for index in range(len(self.plan.starts)) if len(self.plan.members(index)[1])]
        shared = len(self.pieces) > 1 and self.settings.method not in ("srme", "water-layer")
        self._calibration = [self.pieces[i] for i in evenly(len(self.pieces), CALIBRATION_PIECES)] if shared else []
        self._rounds = sum(-(-len(indices) // self.ranks.size) for indices in (self._calibration, self.pieces))
        self._rounds_done = 0
        self._kept: Piece | None = None
        self._raw_because: str | None = None

    def _report(self, fraction: float, stage: str) -> None:
        if self._rounds > 1:
            stage = f"part {min(self._rounds_done + 1, self._rounds)} of {self._rounds}: {stage}"
        self.progress(min(1.0, (self._rounds_done + fraction) / self._rounds), stage)

    def _solve(self, name: str, index: int, wanted: tuple[str, ...]) -> tuple[Record, Products]:
        geometry, owned = self.plan.members(index)
        piece, started = self._kept, time.perf_counter()
        if piece is None:
            store = self.checkpoint.within(name) if self.checkpoint else None
            job = Job(
                self.settings, self.backend, self._report, store, self.source, needs_response(wanted), self._raw_because
            )
            traces = self.read(geometry.trace)
            started = time.perf_counter()
            piece = Piece(job, geometry, traces, self.dt)
            del traces
            self._report(0.0, "filling the grid")
            piece.solve()
            self._kept = piece if len(self.pieces) == 1 else None
        products = {product: getattr(piece, product)(owned) for product in wanted if product != "reconstructed"}
        if "reconstructed" in wanted:
            products["reconstructed"] = piece.reconstructed(*self.plan.near_offsets(geometry, owned))
        return Record.of(piece, time.perf_counter() - started), products

    def _solve_or_load(self, name: str, index: int, wanted: tuple[str, ...]) -> tuple[Record, Products]:
        saved = self.checkpoint.load(name) if self.checkpoint else None
        if saved and all(product in saved for product in wanted):
            record = Record.from_array(saved.pop("record"))
            if record.iterations == self.settings.iterations:
                log.info("Resumed %s from the checkpoint.", name)
                return record, saved
        record, products = self._solve(name, index, wanted)
        if self.checkpoint:
            self.checkpoint.save(name, {**products, "record": record.to_array()})
        return record, products

    def _in_rounds(
        self, stem: str, indices: list[int], wanted: tuple[str, ...], keep: Callable[[int, Products], None]
    ) -> Iterator[int]:
        """Each rank takes one piece a round. Meeting after each lets a failure or a signal end them all."""
        for start in range(0, len(indices), self.ranks.size):
            batch = indices[start : start + self.ranks.size]

            def work(batch: list[int] = batch) -> Record | None:
                if self.ranks.rank >= len(batch):
                    return None
                index = batch[self.ranks.rank]
                record, products = self._solve_or_load(f"{stem}-{index:04d}", index, wanted)
                keep(index, products)
                self._report(1.0, "done")
                return record

            records = [record for record in self.ranks.gather(work) if record]
            self.records += records
            self.seconds += max(record.seconds for record in records)
            self._rounds_done += 1
            yield start + len(batch)

    def _calibrate(self) -> None:
        for _ in self._in_rounds("calibration", self._calibration, (), lambda index, products: None):
            pass
        self.calibrations = len(self.records)
        found = [record for record in self.records if NO_MULTIPLES not in record.findings]
        if found:
            self._raw_because = max(record.raw_because for record in found)
            found = [record for record in found if bool(record.raw_because) == bool(self._raw_because)]
            # The polish filter belongs to a wavelet of fixed scale, and only the direct solve keeps the scale.
            keeps_scale = self.settings.method == "robust" and route(self.settings) != "none"
            shapings = [(-(len(r.shaping) // 2), r.shaping) for r in found if r.shaping and keeps_scale]
            wavelet, lags = _mean_filter([(record.first_lag, record.wavelet) for record in found])
            self.source = Source(wavelet, lags, _mean_filter(shapings)[0] if shapings else None)

    def run(self, wanted: tuple[str, ...], keep: Callable[[int, Products], None]) -> Iterator[int]:
        """Give `keep` the wanted products of each of this rank's pieces. Yields how many are done, after each round."""
        if self._calibration and not self.records:
            self._calibrate()
        del self.records[self.calibrations :]
        yield from self._in_rounds("piece", self.pieces, wanted, keep)

    def wavelet(self) -> tuple[np.ndarray, float]:
        """The samples, and the time of the first."""
        source = self.source or Source(*_mean_filter([(r.first_lag, r.wavelet) for r in self.records]))
        return source.wavelet, float(source.lags[0] * self.dt)

    def history(self) -> list[Iteration]:
        """Of the first piece that took steps."""
        return next((record.history for record in self.records if record.history), [])

    def primaries_kept(self) -> float | None:
        """The least share of any planted primary; None where only a checkpoint of release 1.0 is left."""
        shares = [record.primaries_kept for record in self.records[self.calibrations :]]
        return min((min(share, 1.0) for share in shares if share is not None), default=None)

    def decisions(self) -> list[str]:
        pieces = self.records[self.calibrations :]
        reason = max(record.raw_because for record in pieces)
        said = [
            f"The data were taken as raw records, because {reason}."
            if reason
            else "The data were taken as clean and two-dimensional."
        ]
        times = [time for record in pieces if NO_MULTIPLES not in record.findings for time in record.floor or ()]
        if times:
            metres = sorted(
                {round(time * (self.settings.water_velocity or VELOCITY) / 2) for time in (min(times), max(times))}
            )
            said.append(f"The sea floor was found at {' to '.join(map(str, metres))} m.")
        return said

    def findings(self) -> list[str]:
        pieces = self.records[self.calibrations :]
        empty = sum(NO_MULTIPLES in record.findings for record in pieces)
        findings = []
        if empty == len(pieces):
            findings.append(NO_MULTIPLES)
        elif empty:
            findings.append(f"No surface multiples were found in {empty} of {len(pieces)} pieces, which are unchanged.")
        # Pieces give the same warning with different figures, and one of each kind is enough.
        kinds = {re.sub(r"[\d.]", "", text): text for record in self.records for text in record.findings}
        findings += [text for text in kinds.values() if text != NO_MULTIPLES]
        if self.plan.margin * self.plan.geometry.dx < SAFE_MARGIN and len(self.plan.starts) > 1:
            findings.append(NARROW_MARGINS)
        return findings
