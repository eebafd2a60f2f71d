"""What `info` and `--summary` say, as plain values."""

from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpu_epsi.api.inputs import Scan, Stated, interval
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.errors import EpsiError
from gpu_epsi.files.reading import open_seismic
from gpu_epsi.findings import Finding
from gpu_epsi.pipeline.calibration import sounded
from gpu_epsi.pipeline.line_run import LineRun
from gpu_epsi.pipeline.memory import needs_of, plan_of
from gpu_epsi.pipeline.outcome import Outcome
from gpu_epsi.pipeline.preparation import prepared
from gpu_epsi.runtime.ranks import Ranks
from gpu_epsi.settings import Settings
from gpu_epsi.survey.channels import spans_an_area
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.outline import outline
from gpu_epsi.version import __version__
from gpu_epsi.wavefield.edits import Edits
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.measures import evenly

VERSION = 1
FREE_TO_CHANGE = ("iterations", "device", "max_memory")  # between a run and its resumption
SOUNDINGS = 1000  # of the sea floor, at the most
TYPICAL_INTERVAL = 0.004  # s, for the memory of a file that states none


def settings_values(settings: Settings) -> dict[str, Any]:
    return {entry.name: np.asarray(getattr(settings, entry.name)).tolist() for entry in fields(settings)}


def lasting_settings(settings: Settings) -> dict[str, Any]:
    """Those that a checkpoint keeps."""
    return {name: value for name, value in settings_values(settings).items() if name not in FREE_TO_CHANGE}


def _spread_values(geometry: Geometry) -> dict[str, Any]:
    if geometry.straight:
        return {"sail_lines": 1, "guns": 1, "streamers": 1}
    found, layout = outline(geometry), geometry.layout
    values = {
        "shots": len(np.unique(layout["source"])),
        "sail_lines": len(np.unique(layout["line"])),
        "guns": len(found.guns),
        "streamers": len(found.streamers),
        "guns_to_port": found.guns,
        "streamers_to_port": found.streamers,
        "near_offsets": found.near_offsets,
        "feathering": found.feathering,
    }
    if geometry.flat:
        return values
    return values | {
        "earth": "3D" if geometry.abreast or (spans_an_area(geometry) and values["sail_lines"] == 1) else "2D",
        "shot_spacing": found.shot_spacing,
    }


def geometry_values(geometry: Geometry, traces: int) -> dict[str, Any]:
    return {
        "from": geometry.origin,
        "earth": "flat, gather by gather" if geometry.flat else "2D",
        "shots": len(geometry.shots),
        "live_traces": len(geometry.trace),
        "dead_or_auxiliary_traces": traces - len(geometry.trace),
        "stations": geometry.stations if geometry.flat else sum(last - first for first, last in geometry.sail_lines),
        "receiver_spacing": round(geometry.dx, 4),
        "shot_spacing": None if geometry.flat else round(geometry.shot_step * geometry.dx, 4),
        "near_offset": round(float(geometry.distance.min()), 2),
        "far_offset": round(float(geometry.distance.max()), 2),
        "near_gap_stations": geometry.nearest,
        "one_sided": bool(geometry.offset.min() >= 0 or geometry.offset.max() <= 0),
        "delay": float(geometry.delay.max()),
        "projection": geometry.provenance.projection or None,
        **_spread_values(geometry),
    }


def edit_values(edits: Edits) -> dict[str, Any]:
    """Traces count from one, in the input's order."""
    by_fault = {name: (traces + 1).tolist() for name, traces in edits.by_fault().items()}
    return {"edited_traces": (np.flatnonzero(edits.faults) + 1).tolist(), "edits": by_fault}


def file_info(
    path: Path, name: str, stated: Stated, settings: Settings | None = None, wants_response: bool = False
) -> dict[str, Any]:
    """A file that can be read but not processed is described too, with the reason."""
    settings = settings or Settings()
    file, problems = open_seismic(path, name, stated.moved), []
    info = {"file": name, "format": file.description, "traces": file.traces, "samples": file.samples, "dt": file.dt}
    info |= {"geometry": None, "memory": None, "header_bytes": {}, "edited_traces": [], "edits": {}}
    doubts, dt = list(file.doubts), None
    try:
        info["dt"] = dt = interval(file, stated.dt)
    except EpsiError as problem:
        problems.append(str(problem))
    try:
        line, doubts = Scan.through(file, Ranks()).line(stated, dt or TYPICAL_INTERVAL, keep_faint=bool(dt))
        info["geometry"] = geometry_values(line.geometry, file.traces)
        info["header_bytes"] = file.places(line.geometry.provenance.fields)
        doubts += stated.idle(line.geometry)
        line, doubts = prepared(line, replace(settings, editing=bool(dt)), doubts)
        info |= {"geometry": geometry_values(line.geometry, file.traces), **edit_values(line.edits)}
        job = Job(settings, host_backend(), wants_response)
        plan = plan_of(line, calibration := sounded(line, settings, job.backend), job)
        needed = needs_of(line, plan, calibration, job)
        info["memory"] = {"cpu_bytes": needed.device, "gpu_bytes": needed.device, "pieces": len(plan)}
    except EpsiError as problem:
        problems.append(str(problem))
    return {**info, "doubts": list(map(str, doubts)), "problems": problems}


def run_summary(line: LineRun, scan: Scan, findings: list[Finding], energies: np.ndarray) -> dict[str, Any]:
    """`energies` are those of the input, the primaries and the multiples, on the live traces."""
    outcome, dt, backend = Outcome(line), line.line.dt, line.job.backend
    history, wavelet, floor = outcome.history(), outcome.wavelet(), outcome.soundings()
    verdict = outcome.verdict(findings)
    before, after, removed = np.maximum(energies, 1e-300).tolist()
    return {
        "version": VERSION,
        "gpu_epsi": __version__,
        "input": scan.file.name,
        "format": scan.file.description,
        "traces": scan.file.traces,
        "samples": scan.file.samples,
        "dt": dt,
        "device": backend.name,
        "device_description": backend.description,
        "ranks": line.ranks.size,
        "pieces": len(line.windows),
        "gradient_steps": max(
            (record.history[-1].gradient_steps for record in line.records if record.history), default=0
        ),
        "residual": history[-1].residual if history else None,
        "stop_reason": outcome.stop_reason(),
        "seconds": line.seconds,
        "removed_fraction": removed / before if energies[2] else 0.0,
        "energy_change_db": float(10 * np.log10(after / before)),
        "verdict": str(verdict.grade) if verdict else None,
        "reasons": verdict.reasons if verdict else [],
        "multiples_left": verdict.multiples_left if verdict else None,
        "primaries_kept": outcome.primaries_kept(),
        "stretches": [own._asdict() for own in outcome.stretches(lambda trace: int(scan.headers["record"][trace]))],
        "decisions": outcome.decisions(),
        "findings": [str(finding) for finding in findings],
        **edit_values(line.line.edits),
        "geometry": geometry_values(line.plan.geometry, scan.file.traces),
        "sea_floor": dict(zip(("x", "y", "depth"), floor[evenly(len(floor), SOUNDINGS)].T.tolist())),
        "settings": settings_values(line.job.settings),
        "derived": line.records[0].derived,
        "wavelet": {"start": wavelet.first * dt, "samples": wavelet.samples.tolist()},
        "history": [asdict(row) for row in history],
    }
