"""A file in, files out."""

import json
import time
import zlib
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.atomic import PIPE, Pending, as_file, check_distinct
from gpu_epsi.files.wavelets import read_wavelet, wavelet_bytes
from gpu_epsi.files.writing import INTEGERS_AS_FLOATS, Writer, writer_like
from gpu_epsi.methods.job import Progress, log, silent
from gpu_epsi.methods.settings import Settings
from gpu_epsi.survey.headers import Acquisition
from gpu_epsi.workflow import checkpoint
from gpu_epsi.workflow.inputs import Scan, interval
from gpu_epsi.workflow.pieces import SPARSE_PRODUCTS, LineSolver, Products, choose_backend
from gpu_epsi.workflow.ranks import Ranks
from gpu_epsi.workflow.summary import run_summary, settings_values

TRACE_OUTPUTS = ("primaries", "multiples", "direct", "impulse_response", "reconstructed")
FREE_TO_CHANGE = ("iterations", "device", "max_memory")  # between a run and its resumption
REPORT_SHARE = 0.1  # of the time may go to refreshing the report


@dataclass(frozen=True)
class Request:
    input: str
    outputs: dict[str, str]  # by the names in TRACE_OUTPUTS, and "wavelet", "summary" and "report"
    settings: Settings = field(default_factory=Settings)
    acquisition: Acquisition = field(default_factory=Acquisition)
    dt: float | None = None
    wavelet: str | None = None
    checkpoint: str | None = None


def _open_checkpoint(folder: Path, solver: LineSolver, scan: Scan) -> LineSolver:
    plan, geometry = solver.plan, solver.plan.geometry
    settings = {name: value for name, value in settings_values(solver.settings).items() if name not in FREE_TO_CHANGE}
    positions = np.stack(
        [geometry.trace, geometry.shot, geometry.offset, np.round(geometry.distance), np.round(1e6 * geometry.delay)]
    )
    identity = {
        "data": [scan.file.traces, scan.file.samples, scan.checksum],
        "geometry": zlib.crc32(positions.astype("<i8").data),
        "dt": solver.dt,
        **settings,
    }
    pieces = {"width": plan.width, "starts": list(plan.starts), "margin": plan.margin}
    manifest = solver.ranks.on_first(lambda: checkpoint.prepare(folder, identity, pieces, int(1.1 * plan.width)))
    plan = replace(plan, **{**manifest["pieces"], "starts": tuple(manifest["pieces"]["starts"])})
    return replace(solver, plan=plan, checkpoint=checkpoint.Checkpoint.of(folder, manifest))


def _solver(request: Request, scan: Scan, ranks: Ranks, progress: Progress) -> LineSolver:
    file, settings = scan.file, request.settings
    dt, geometry = interval(file, request.dt), scan.geometry(request.acquisition)
    if request.wavelet:
        wavelet, start = ranks.on_first(lambda: read_wavelet(request.wavelet or "", dt))
        settings = replace(settings, wavelet=wavelet, wavelet_start=start)
    if "reconstructed" in request.outputs and not geometry.nearest:
        raise EpsiError("The line has no near gap, so there is nothing for --reconstructed to hold.")
    sparse = any(name in request.outputs for name in SPARSE_PRODUCTS)
    chosen: list[Any] = []  # this rank's back end and plan

    def choose() -> tuple[int, tuple[int, ...], int]:
        chosen.extend(choose_backend(geometry, file.samples, dt, settings, sparse, ranks.local_rank))
        return chosen[1].width, chosen[1].starts, chosen[1].margin

    width, starts, margin = min(ranks.gather(choose))  # the rank with least memory decides for all
    solver = LineSolver(
        replace(chosen[1], width=width, starts=starts, margin=margin),
        file.read,
        dt,
        settings,
        chosen[0],
        progress,
        ranks,
    )
    log.info(
        "%s: %d shots, %d live traces of %d samples, %g m spacing, %d piece(s).",
        file.name,
        len(geometry.shots),
        len(geometry.trace),
        file.samples,
        geometry.dx,
        len(solver.pieces),
    )
    return _open_checkpoint(Path(request.checkpoint), solver, scan) if request.checkpoint else solver


class _Outputs:
    """The trace files of a run, while they are being filled."""

    def __init__(self, request: Request, paths: dict[str, Path], scan: Scan, solver: LineSolver) -> None:
        self._file, self._solver, geometry = scan.file, solver, solver.plan.geometry
        counts = {"reconstructed": len(geometry.shots) * geometry.nearest}
        self.writers: dict[str, Writer] = {
            name: writer_like(scan.file, paths[name], request.outputs[name] == PIPE, solver.dt, counts.get(name))
            for name in TRACE_OUTPUTS
            if name in paths
        }
        self.energies = np.zeros(3)

    def begin(self) -> None:
        """Dead and auxiliary traces pass into the primaries untouched, and are zero in the other outputs."""
        others = np.setdiff1d(np.arange(self._file.traces), self._solver.plan.geometry.trace, assume_unique=True)
        zeros = np.broadcast_to(np.float32(0), (len(others), self._file.samples))
        for name, writer in self.writers.items():
            writer.begin()
            if name != "reconstructed":
                writer.write(others, None if name == "primaries" else zeros)

    def keep(self, index: int, products: Products) -> None:
        piece, owned = self._solver.plan.members(index)
        traces = piece.trace[owned]
        for span in self._file.blocks(traces):
            data, multiples = self._file.read(traces[span]), products["multiples"][span]
            primaries = data - multiples
            self.writers["primaries"].write(traces[span], primaries)
            self.energies += [np.einsum("ij,ij->", part, part, dtype=float) for part in (data, primaries, multiples)]
        for name, writer in self.writers.items():
            if name == "reconstructed":
                template, offset = self._solver.near_offsets(piece, owned)
                nearer = np.abs(offset) * piece.dx / piece.distance[template]
                writer.write(piece.trace[template], products[name], self._solver.near_places(piece, owned), nearer)
            elif name != "primaries":
                writer.write(traces, products[name])


def _report(
    summary: dict[str, Any], scan: Scan, solver: LineSolver, primaries: Writer, done: list[int], velocity: float | None
) -> bytes:
    from gpu_epsi.report.page import render  # Matplotlib is slow to load

    geometry = solver.plan.geometry
    finished = np.concatenate([piece.trace[owned] for piece, owned in map(solver.plan.members, done)])
    return render(
        summary, geometry, np.isin(geometry.trace, finished), (scan.file.read, primaries.read_back), velocity
    ).encode("utf-8", "replace")


def run(
    request: Request, progress: Progress = silent, ranks: Ranks | None = None, stack_velocity: float | None = None
) -> dict[str, Any]:
    """Returns the summary. No output takes its name before all of them are complete."""
    ranks, started = ranks or Ranks(), time.perf_counter()
    check_distinct([request.input, *([request.wavelet] if request.wavelet else [])], request.outputs.values())
    if ranks.size > 1 and PIPE in (request.input, *request.outputs.values()):
        raise EpsiError("A pipe cannot be shared among MPI ranks. Name files on a file system that all ranks see.")
    with ExitStack() as stack:
        pending: dict[str, Pending] = {}

        def reserve() -> dict[str, Path]:
            pending.update({name: stack.enter_context(Pending(path)) for name, path in request.outputs.items()})
            return {name: file.path for name, file in pending.items()}

        paths = ranks.on_first(reserve)
        scan = Scan.of(
            stack.enter_context(as_file(request.input)),
            "standard input" if request.input == PIPE else request.input,
            ranks,
        )
        solver = _solver(request, scan, ranks, progress)
        outputs = _Outputs(request, paths, scan, solver)
        ranks.on_first(outputs.begin)
        notes = [INTEGERS_AS_FLOATS] if outputs.writers["primaries"].converts_integers else []
        done: list[int] = []
        next_refresh = 0.0

        def summarise() -> dict[str, Any]:
            summary = run_summary(
                solver, scan, [*solver.findings(), *notes], np.sum(ranks.gather(lambda: outputs.energies), axis=0)
            )
            return {**summary, "pieces_done": len(done), "total_seconds": time.perf_counter() - started}

        def refresh() -> None:
            nonlocal next_refresh
            begun = time.perf_counter()
            if begun >= next_refresh and request.outputs["report"] != PIPE:
                # The pending report has this process's name, so the interim page goes through it.
                paths["report"].write_bytes(
                    _report(summary, scan, solver, outputs.writers["primaries"], done, stack_velocity)
                )
                pending["report"].commit()
                next_refresh = begun + (time.perf_counter() - begun) / REPORT_SHARE

        for batch in solver.run(("multiples", *(name for name in TRACE_OUTPUTS[2:] if name in paths)), outputs.keep):
            done += batch
            summary = summarise()
            if "report" in paths and len(done) < len(solver.pieces):
                ranks.on_first(refresh)

        def finish() -> None:
            if "wavelet" in paths:
                wavelet, start = solver.wavelet()
                paths["wavelet"].write_bytes(wavelet_bytes(request.outputs["wavelet"], wavelet, solver.dt, start))
            if "summary" in paths:
                paths["summary"].write_text(json.dumps(summary, indent=1) + "\n")
            if "report" in paths:
                paths["report"].write_bytes(
                    _report(summary, scan, solver, outputs.writers["primaries"], done, stack_velocity)
                )
            for file in pending.values():
                file.commit()

        ranks.on_first(finish)
    return summary
