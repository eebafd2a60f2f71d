"""Subtract a multiple model, between files."""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import scipy.fft

from gpu_epsi.api.inputs import Scan, Stated, interval
from gpu_epsi.api.subtract import blocks, primaries_of, warn_of_idle
from gpu_epsi.backends.selection import host_backend, select_backend
from gpu_epsi.errors import EpsiError
from gpu_epsi.files.opened import as_file
from gpu_epsi.files.outputs import Output, Outputs
from gpu_epsi.files.writing import writer_like
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.progress import Progress, log, silent
from gpu_epsi.settings import Settings
from gpu_epsi.subtraction.foreign import Guides, Subtraction
from gpu_epsi.survey.kinds import coded_as_seismic, refuse_other_data
from gpu_epsi.survey.numbering import count_shots
from gpu_epsi.wavefield.measures import evenly

LONGEST_GATHER = 4096  # traces; a longer run of one record number is a section, and is cut up
COMPARED = 200  # traces
BETTER = 1.5  # by which a model must correlate better without its delay, for that to be ignored


class Names(NamedTuple):
    data: str
    models: list[str]
    output: str
    mask: str | None = None
    primaries: str | None = None


class Source(NamedTuple):
    """A file whose traces go with the data's."""

    scan: Scan
    gain: np.ndarray
    early: np.ndarray  # samples by which each trace starts before the data's

    def read(self, traces: np.ndarray) -> np.ndarray:
        samples, early = self.scan.file.read(traces) * self.gain[traces, None], self.early[traces]
        return host_backend(double=True).warp(samples, 0.0, early) if early.any() else samples

    def volume(self, gathers: list[np.ndarray], fold: int) -> np.ndarray:
        """`[gather, trace, time]`, with short gathers padded by dead traces."""
        volume: np.ndarray = np.zeros((len(gathers), fold, self.scan.file.samples), self.scan.file.real)
        for gather, traces in zip(volume, gathers):
            gather[: len(traces)] = self.read(traces)
        return volume


def _gathers(scan: Scan) -> list[np.ndarray]:
    """Traces by shot and channel; in the file's own order where shots hold too few traces to be gathers."""
    refuse_other_data(scan.headers["kind"], scan.file.name)
    traces = np.flatnonzero(coded_as_seismic(scan.headers["kind"]))
    if not len(traces):
        raise EpsiError(f"{scan.file.name} has no live seismic trace.")
    headers = scan.headers[traces]
    shot = count_shots(headers).number
    order = np.lexsort((headers["offset"], headers["channel"], shot))
    gathers = np.split(traces[order], np.flatnonzero(np.diff(shot[order])) + 1)
    gathers = gathers if len(traces) >= 4 * len(gathers) else [traces]
    return [part for gather in gathers for part in np.array_split(gather, -(-len(gather) // LONGEST_GATHER))]


def _check_alike(data: Scan, model: Scan, what: str) -> None:
    sizes = [f"{scan.file.traces} traces of {scan.file.samples} samples" for scan in (data, model)]
    if sizes[0] != sizes[1] or (data.file.dt and model.file.dt and data.file.dt != model.file.dt):
        raise EpsiError(
            f"The {what} must match the data trace for trace: they have {sizes[1]} at {model.file.dt} s and "
            f"{sizes[0]} at {data.file.dt} s."
        )
    if data.file.shape or model.file.shape:  # an array has no headers to compare
        return
    for key in ("record", "channel", "offset"):
        ours, theirs = data.headers[key], model.headers[key]
        if (ours != theirs).any() and (np.sort(ours) == np.sort(theirs)).all():
            raise EpsiError(
                f"The traces of the {what} are in another order than the data's, by their {key} headers. "
                "Sort both the same way."
            )


def _likeness(data: np.ndarray, model: np.ndarray, reach: int) -> float:
    """Their best correlation, at any phase, within `reach` samples."""
    data, model = (part / (np.linalg.norm(part, axis=1, keepdims=True) + 1e-300) for part in (data, model))
    padded = 2 * data.shape[1]
    cross = (scipy.fft.rfft(data, padded) * scipy.fft.rfft(model, padded).conj()).sum(axis=0)
    return float(np.abs(scipy.fft.ifft(cross, padded))[np.arange(-reach, reach + 1)].max())


def _source(scan: Scan, data: Scan, what: str, dt: float) -> Source:
    """Some programs write a model sample for sample, and leave the delay out of its headers. So the samples decide."""
    delays = data.headers["delay"], scan.headers["delay"]
    early = np.zeros(data.file.traces) if scan.file.shape or data.file.shape else (delays[0] - delays[1]) / dt
    source = Source(scan, scan.gains.relative ** (what != "mask"), early)
    some = np.flatnonzero((np.abs(early) > 1) & (scan.levels > 0) & (data.levels > 0))
    if not len(some):
        return source
    some, plain = some[evenly(len(some), COMPARED)], source._replace(early=0 * early)
    if what == "mask":
        is_plain = not delays[1].any()
    else:
        traces, reach = (
            data.file.read(some).astype(float),
            int(min(np.abs(early[some]).min() / 4, scan.file.samples / 4)),
        )
        moved, unmoved = (_likeness(traces, trial.read(some), reach) for trial in (source, plain))
        is_plain = unmoved > BETTER * moved
    if is_plain:
        log.warning("%s", Finding(Kind.MODEL_DELAY_IGNORED, (what, 1e3 * delays[1][some[0]], 1e3 * delays[0][some[0]])))
    return plain if is_plain else source


def subtract_files(
    names: Names, stated: Stated, options: Subtraction, device: str, progress: Progress = silent
) -> None:
    inputs = [names.data, *names.models, *filter(None, (names.mask, names.primaries))]
    with ExitStack() as stack:
        outputs = stack.enter_context(Outputs(inputs, {"": Output(names.output, names.data)}))
        scans = {
            name: Scan.of(stack.enter_context(as_file(name)), name, stated.moved) for name in dict.fromkeys(inputs)
        }
        data, roles = scans[names.data], {names.mask: "mask", names.primaries: "primaries"}
        for name, scan in scans.items():
            _check_alike(data, scan, roles.get(name, "model"))
        dt, backend = interval(data.file, stated.dt), select_backend(Settings(device=device).device)[0]
        gathers = _gathers(data)
        for doubt in (doubt for scan in scans.values() for doubt in scan.doubts(stated, dt)):
            if doubt.kind is not Kind.GAIN_CONTROL:
                log.warning("%s", doubt)
        sources = {name: _source(scan, data, roles.get(name, "model"), dt) for name, scan in scans.items()}
        writer = writer_like(data.file, outputs[""], data.gains, dt)
        writer.begin()
        writer.write(np.setdiff1d(np.arange(data.file.traces), np.concatenate(gathers)), None)
        warn_of_idle(options, bool(names.primaries))
        fold = max(map(len, gathers))
        for block, own in blocks(len(gathers), fold * data.file.samples):
            progress(block.start / len(gathers), options.method)
            read = {name: source.volume(gathers[block], fold) for name, source in sources.items()}
            mask = read.get(names.mask or "")
            if mask is not None and sources[names.mask or ""].early.any():
                mask = mask.clip(0, 1)  # a step overshoots when it is moved
            guides = Guides([read[name] for name in names.models], mask, read.get(names.primaries or ""))
            primaries = primaries_of(backend, read[names.data], guides, dt, options)
            for gather, traces in zip(primaries[own], gathers[block][own]):
                writer.write(traces, gather[: len(traces)] / data.gains.relative[traces, None])
        outputs.commit()
    for note in writer.notes:
        log.warning("%s", note)
