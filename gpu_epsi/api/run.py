"""A file in, files out."""

import os
import time
import zlib
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpu_epsi.api.inputs import Places, Scan, Stated, interval
from gpu_epsi.api.outputs import LIKE_THE_INPUT, Documents, TraceOutputs
from gpu_epsi.api.setup import Setup
from gpu_epsi.api.summary import lasting_settings, run_summary, settings_values
from gpu_epsi.errors import EpsiError
from gpu_epsi.files.opened import PIPE, as_file
from gpu_epsi.files.outputs import Kept, Output, Outputs
from gpu_epsi.files.wavelets import read_wavelet
from gpu_epsi.findings import Finding
from gpu_epsi.pipeline.flags import (
    no_effect,
    refuse_holding_nothing,
    refuse_impossible,
    refuse_too_few_steps,
    refuse_without_wavelet,
)
from gpu_epsi.pipeline.line_run import LineRun
from gpu_epsi.pipeline.outcome import Outcome
from gpu_epsi.pipeline.products import MODELLED_PRIMARIES, needs_response
from gpu_epsi.progress import Progress, Stopwatch, log, silent
from gpu_epsi.runtime.checkpoint import Checkpoint, is_saved_name, prepare, refuse_foreign, stored_identity
from gpu_epsi.runtime.migrations import has_editing, stored_plan
from gpu_epsi.runtime.ranks import Ranks
from gpu_epsi.settings import Settings, given_or_default, is_number
from gpu_epsi.survey.geometry import Geometry

Name = str | os.PathLike[str]
STACK_VELOCITIES = (300, 10_000)  # m/s


@dataclass(frozen=True)
class Request:
    input: str
    outputs: dict[str, str]  # by the names in outputs.TRACE_OUTPUTS, and "wavelet", "summary" and "report"
    settings: Settings = field(default_factory=Settings)
    stated: Stated = field(default_factory=Stated)
    wavelet: str | None = None
    checkpoint: str | None = None
    stack_velocity: float | None = None

    @property
    def job(self) -> str:
        """The same for ranks that were asked for the same result. Each may have its own device and memory."""
        paths = [self.input, self.wavelet, self.checkpoint, *self.stated.files, *self.outputs.values()]
        settings = settings_values(replace(self.settings, device="auto", max_memory=None))
        stated = replace(self.stated, acquisition=replace(self.stated.acquisition, navigation=None))
        places = [path and os.path.realpath(path) for path in paths]
        return repr((places, list(self.outputs), settings, stated, self.stack_velocity))


def _headers_digest(scan: Scan, geometry: Geometry) -> int:
    """Of all else that headers, navigation and flags give a solve. Millimetres are alike on every machine."""
    layout = geometry.layout
    lengths = [
        geometry.distance,
        geometry.beside,
        geometry.dx,
        geometry.stated_depths,
        layout["source"],
        layout["receiver"],
    ]
    counts = [geometry.flat, geometry.straight, layout["line"], layout["gun"], layout["streamer"]]
    digest = 0
    for part in (*lengths, np.log2(scan.gains.relative), *counts):
        values = np.atleast_1d(np.round(1e3 * np.asarray(part, complex)))
        digest = zlib.crc32(np.stack([values.real, values.imag]).astype("<i8").data, digest)
    return digest


def _identity(scan: Scan, geometry: Geometry, settings: Settings, dt: float) -> dict[str, Any]:
    """All that can change a result. `geometry` is the headers', before any editing."""
    positions = np.stack(
        [geometry.trace, geometry.shot, geometry.offset, np.round(geometry.distance), np.round(1e6 * geometry.delay)]
    )
    return {
        "data": [scan.file.traces, scan.file.samples, scan.checksum],
        "geometry": zlib.crc32(positions.astype("<i8").data),
        "headers": _headers_digest(scan, geometry),
        "dt": dt,
        **lasting_settings(settings),
    }


def _line_run(request: Request, scan: Scan, ranks: Ranks, stopwatch: Stopwatch) -> tuple[LineRun, list[Finding]]:
    """With what is known to be doubtful before any solving."""
    file, settings, stated = scan.file, request.settings, request.stated
    dt = interval(file, stated.dt)
    begun = request.checkpoint and ranks.on_first(lambda: stored_identity(Path(request.checkpoint or "")))
    if begun and not has_editing(begun):
        log.info("The checkpoint was begun by a release without editing, so the run goes on without it.")
        settings = replace(settings, editing=False)
    recorded, doubts = scan.line(stated, dt, keep_faint=settings.editing)
    geometry = recorded.geometry
    refuse_impossible(settings, recorded)
    doubts += stated.idle(geometry)
    if request.stack_velocity and "report" not in request.outputs:
        doubts.append(no_effect("--stack-velocity", "without --report"))
    if request.wavelet:
        wavelet, start = ranks.on_first(lambda: read_wavelet(request.wavelet or "", dt))
        settings = replace(settings, wavelet=wavelet, wavelet_start=start)
    refuse_holding_nothing(settings)
    if "reconstructed" in request.outputs and not geometry.nearest:
        raise EpsiError("The line has no near gap, so there is nothing for --reconstructed to hold.")
    if {MODELLED_PRIMARIES, "impulse_response", "wavelet"} & set(request.outputs):
        refuse_without_wavelet(settings)
    if wants_response := needs_response(request.outputs):
        refuse_too_few_steps(settings)
    setup = Setup(recorded, settings, doubts, ranks, stopwatch)
    plan, checkpoint = setup.plan(wants_response), None
    if request.checkpoint:
        folder, identity = Path(request.checkpoint), _identity(scan, geometry, settings, dt)
        manifest = ranks.on_first(lambda: prepare(folder, identity, plan.layout))
        plan, checkpoint = stored_plan(plan.geometry, manifest["pieces"]), Checkpoint.of(folder, manifest)
    line = setup.line_run(plan, wants_response)
    line.checkpoint = checkpoint
    log.info(
        "%s: %d shots, %d live traces of %d samples, %g m spacing, %d window(s).",
        file.name,
        len(geometry.shots),
        len(geometry.trace),
        file.samples,
        geometry.dx,
        len(line.windows),
    )
    return line, setup.doubts


def _run(request: Request, progress: Progress, ranks: Ranks) -> dict[str, Any]:
    """Returns the summary. No output takes its name before all of them are complete."""
    started, stopwatch = time.perf_counter(), Stopwatch("reading")
    named = {
        role: Output(name, request.input if role in LIKE_THE_INPUT else None) for role, name in request.outputs.items()
    }
    kept = Kept(request.checkpoint, is_saved_name) if request.checkpoint else None
    with ExitStack() as stack:
        reserved: list[Outputs] = []  # on the first rank

        def reserve() -> dict[str, Path]:
            inputs = [request.input, *request.stated.files, request.wavelet]
            reserved.append(stack.enter_context(Outputs(inputs, named, kept, shared=ranks.size > 1)))
            if kept:
                refuse_foreign(Path(kept.name))
            return {role: pending.path for role, pending in reserved[0].items()}

        paths = ranks.on_first(reserve)
        path = stack.enter_context(as_file(request.input))
        scan = Scan.of(path, request.input, request.stated.moved, ranks, bool(request.checkpoint))
        line, doubts = _line_run(request, scan, ranks, stopwatch)
        outputs = TraceOutputs(request.outputs, paths, scan, line)
        primaries = outputs.writers["primaries"]
        documents = [
            stack.enter_context(Documents(own, line, primaries, scan.headers, request.stack_velocity))
            for own in reserved
        ]
        ranks.on_first(outputs.begin)
        before = stopwatch.read()
        for done in line.run(outputs.products, outputs.keep, progress):
            energies = np.sum(ranks.gather(lambda: outputs.energies), axis=0)
            summary = run_summary(line, scan, [*doubts, *Outcome(line).findings(), *primaries.notes], energies)
            summary |= {"pieces_done": done, "total_seconds": time.perf_counter() - started}
            summary["stage_seconds"] = before | Outcome(line).stage_seconds() | {"writing": outputs.seconds}
            publish = Documents.preview if done < len(line.windows) else Documents.finish
            ranks.on_first(lambda: publish(documents[0], summary))  # noqa: B023
    return summary


def run(
    input: Name,
    output: Name,
    *,
    settings: Settings | None = None,
    multiples: Name | None = None,
    direct: Name | None = None,
    impulse_response: Name | None = None,
    reconstructed: Name | None = None,
    filled: Name | None = None,
    wavelet_out: Name | None = None,
    report: Name | None = None,
    summary: Name | None = None,
    wavelet_in: Name | None = None,
    checkpoint: Name | None = None,
    stack_velocity: float | None = None,
    dt: float | None = None,
    near_offset: float | None = None,
    receiver_spacing: float | None = None,
    shot_spacing: float | None = None,
    far_first: bool = False,
    feet: bool = False,
    header: Places = None,
    navigation: Name | None = None,
    mpi: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """The command `gpu-epsi run`: remove the surface multiples from a file of shot gathers, of any length.

    Parameters
    ----------
    input, output : str or path
        SEG-Y, SU or .npy, which may be gzipped; or a folder of SEG-Y or SU files.
        The output is the input minus its multiples, with the same format, headers and order.
    settings : Settings, optional
        The defaults need no tuning.
    multiples, direct, impulse_response, reconstructed : str or path, optional
        More files of traces: what was removed, the primaries as modelled, the sparse response, and the near gap.
    filled : str or path, optional
        The input, with its dead traces as the solve filled them.
    wavelet_out, report, summary : str or path, optional
        The wavelet as text, an HTML page of figures, and the returned summary as JSON.
    wavelet_in : str or path, optional
        A known wavelet, of which only the scale is fitted, unless the settings hold that too.
    checkpoint : str or path, optional
        A folder in which progress is saved, and from which it resumes.
    stack_velocity : float, optional
        One velocity for the report's stack, m/s. By default velocities are picked from the primaries.
    dt : float, optional
        The sample interval, s, where the headers lack it.
    near_offset, receiver_spacing, shot_spacing : float, optional
        The geometry, m, where the headers lack it. `near_offset` overrides every position in them.
    far_first, feet : bool
        Channel 1 is the farthest; lengths in the headers are in feet.
    header : list of str, optional
        Where header fields lie, each as "NAME=BYTE:TYPE", such as "offset=181:i4". A dict of the same will do.
    navigation : str or path, optional
        Each record's source position: a table of record, x and y, in metres; or UKOOA P1/90.
    mpi : bool
        All ranks of an MPI launcher make this call. Those that give it the same job share the line.
    progress : callable, optional
        Called often, with the fraction done and the stage's name.

    Returns
    -------
    dict
        The summary: `verdict`, `reasons`, `primaries_kept`, `decisions`, `findings`, `edited_traces` and more.

    Examples
    --------
    >>> summary = gpu_epsi.run("line.sgy", "primaries.sgy", multiples="multiples.sgy")
    >>> summary["verdict"] in ("good", "doubtful", "poor")
    True

    References
    ----------
    Lin and Herrmann (2013), Robust estimation of primaries by sparse inversion via one-norm minimization, Geophysics.
    Lokshtanov (1999), Multiple suppression by data-consistent deconvolution, The Leading Edge.
    """
    settings = given_or_default(settings)
    if stack_velocity is not None and not (
        is_number(stack_velocity) and STACK_VELOCITIES[0] <= stack_velocity <= STACK_VELOCITIES[1]
    ):
        raise EpsiError(
            "--stack-velocity must be from {} to {} metres a second, not {!r}.".format(
                *STACK_VELOCITIES, stack_velocity
            )
        )
    more = {
        "multiples": multiples,
        MODELLED_PRIMARIES: direct,
        "impulse_response": impulse_response,
        "reconstructed": reconstructed,
        "filled": filled,
        "wavelet": wavelet_out,
        "report": report,
        "summary": summary,
    }
    request = Request(
        _name(input, "input"),
        {"primaries": _name(output, "output")} | {name: _name(path, name) for name, path in more.items() if path},
        settings,
        Stated.of(
            dt,
            near_offset,
            receiver_spacing,
            shot_spacing,
            far_first,
            feet,
            header,
            navigation and _name(navigation, "navigation"),
        ),
        _name(wavelet_in, "wavelet_in") if wavelet_in else None,
        _name(checkpoint, "checkpoint") if checkpoint else None,
        stack_velocity,
    )
    ranks = Ranks()
    if mpi and PIPE not in (request.input, *request.outputs.values()):
        ranks.join(request.job)
    values = _run(request, progress or silent, ranks)
    for decision in values["decisions"]:
        log.info("%s", decision)
    for finding in values["findings"]:
        log.warning("%s", finding)
    return values


def _name(path: Any, what: str) -> str:
    if not isinstance(path, str | os.PathLike):
        raise EpsiError(
            f"{what} must be a file's name, not {type(path).__name__}. For arrays, call estimate_primaries."
        )
    return os.fsdecode(path)
