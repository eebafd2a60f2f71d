"""A file in, files out."""

import time
import zlib
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.atomic import PIPE, Pending, as_file, check_distinct
from gpu_epsi.files.wavelets import read_wavelet
from gpu_epsi.files.writing import INTEGERS_AS_FLOATS
from gpu_epsi.methods.job import Progress, log, silent
from gpu_epsi.methods.settings import Settings
from gpu_epsi.survey.headers import Acquisition
from gpu_epsi.workflow import checkpoint
from gpu_epsi.workflow.inputs import Scan, interval
from gpu_epsi.workflow.outputs import Documents, TraceOutputs
from gpu_epsi.workflow.pieces import LineSolver, needs_response
from gpu_epsi.workflow.plan import choose_backend
from gpu_epsi.workflow.ranks import Ranks
from gpu_epsi.workflow.summary import run_summary, settings_values

FREE_TO_CHANGE = ("iterations", "device", "max_memory")  # between a run and its resumption


@dataclass(frozen=True)
class Request:
    input: str
    outputs: dict[str, str]  # by the names in outputs.TRACE_OUTPUTS, and "wavelet", "summary" and "report"
    settings: Settings = field(default_factory=Settings)
    acquisition: Acquisition = field(default_factory=Acquisition)
    dt: float | None = None
    wavelet: str | None = None
    checkpoint: str | None = None
    stack_velocity: float | None = None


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
    manifest = solver.ranks.on_first(lambda: checkpoint.prepare(folder, identity, plan.layout, int(1.1 * plan.width)))
    return replace(
        solver, plan=plan.with_layout(manifest["pieces"]), checkpoint=checkpoint.Checkpoint.of(folder, manifest)
    )


def _solver(request: Request, scan: Scan, ranks: Ranks, progress: Progress) -> LineSolver:
    file, settings = scan.file, request.settings
    dt = interval(file, request.dt)
    geometry = scan.geometry(request.acquisition)
    if request.wavelet:
        wavelet, start = ranks.on_first(lambda: read_wavelet(request.wavelet or "", dt))
        settings = replace(settings, wavelet=wavelet, wavelet_start=start)
    if "reconstructed" in request.outputs and not geometry.nearest:
        raise EpsiError("The line has no near gap, so there is nothing for --reconstructed to hold.")
    sparse = needs_response(request.outputs)
    backend, plan = ranks.on_each(
        lambda: choose_backend(geometry, file.samples, dt, settings, sparse, ranks.local_rank)
    )
    narrowest = min(ranks.gather(lambda: plan.layout), key=lambda layout: layout["width"])  # the rank with least memory
    solver = LineSolver(plan.with_layout(narrowest), file.read, dt, settings, backend, progress, ranks)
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


def run(request: Request, progress: Progress = silent, ranks: Ranks | None = None) -> dict[str, Any]:
    """Returns the summary. No output takes its name before all of them are complete."""
    ranks, started = ranks or Ranks(), time.perf_counter()
    check_distinct([request.input, *([request.wavelet] if request.wavelet else [])], request.outputs.values())
    if ranks.size > 1 and PIPE in (request.input, *request.outputs.values()):
        raise EpsiError("A pipe cannot be shared among MPI ranks. Name files on a file system that all ranks see.")
    with ExitStack() as stack:
        pending: dict[str, Pending] = {}  # on the first rank

        def reserve() -> dict[str, Path]:
            pending.update({name: stack.enter_context(Pending(path)) for name, path in request.outputs.items()})
            return {name: file.path for name, file in pending.items()}

        paths = ranks.on_first(reserve)
        name = "standard input" if request.input == PIPE else request.input
        scan = Scan.of(stack.enter_context(as_file(request.input)), name, ranks)
        solver = _solver(request, scan, ranks, progress)
        outputs = TraceOutputs(request.outputs, paths, scan.file, solver)
        primaries = outputs.writers["primaries"]
        documents = Documents(pending, solver, primaries, request.stack_velocity)
        notes = [INTEGERS_AS_FLOATS] if primaries.converts_integers else []
        ranks.on_first(outputs.begin)
        for done in solver.run(outputs.products, outputs.keep):
            energies = np.sum(ranks.gather(lambda: outputs.energies), axis=0)
            summary = run_summary(solver, scan, [*solver.findings(), *notes], energies)
            summary |= {"pieces_done": done, "total_seconds": time.perf_counter() - started}
            publish = documents.refresh_report if done < len(solver.pieces) else documents.finish
            ranks.on_first(partial(publish, summary))
    return summary
