"""Subtract a multiple model, between arrays or between files."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from gpu_epsi.api.arrays import real_array, refuse_time_first, result_type
from gpu_epsi.api.inputs import Scan, interval
from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.backends.interface import Backend
from gpu_epsi.backends.selection import select_backend
from gpu_epsi.errors import EpsiError
from gpu_epsi.files.atomic import PIPE, Pending, as_file, check_distinct, is_folder_for
from gpu_epsi.files.reading import SeismicFile
from gpu_epsi.files.writing import writer_like
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.pipeline.flags import no_effect
from gpu_epsi.progress import Progress, log, silent
from gpu_epsi.settings import Settings, require_positive
from gpu_epsi.subtraction.foreign import Subtraction, subtract_gathers
from gpu_epsi.survey.headers import trace_levels
from gpu_epsi.survey.kinds import coded_as_seismic

BLOCK_SAMPLES = 1 << 24  # of gathers that are matched together
OVERLAP = 3  # gathers to each side of a block, which its filters see but do not answer for
LONGEST_GATHER = 4096  # traces; a longer run of one record number is a section, and is cut up


def _blocks(gathers: int, gather_samples: int) -> list[tuple[slice, slice]]:
    """Each block with its overlap, and its own part of that."""
    step = max(BLOCK_SAMPLES // gather_samples, 2 * OVERLAP)
    edges = np.linspace(0, gathers, -(-gathers // step) + 1).round().astype(int).tolist()
    return [(slice(low := max(a - OVERLAP, 0), b + OVERLAP), slice(a - low, b - low)) for a, b in zip(edges, edges[1:])]


def _warn_of_idle(options: Subtraction) -> None:
    if options.method == "pattern" and options.filter_length is not None:
        log.warning("%s", no_effect("--filter-length", "with --method pattern"))


def _primaries(backend: Backend, data: np.ndarray, model: np.ndarray, dt: float, options: Subtraction) -> np.ndarray:
    with single_threaded_blas(), backend.active():
        return data - subtract_gathers(backend, data, model, dt, options) * data.any(axis=2, keepdims=True)


def subtract(
    data: Any,
    model: Any,
    dt: float | None = None,
    method: str = "huber",
    *,
    varying: bool = True,
    filter_length: float | None = None,
    dimensions: int | None = None,
    device: str = "auto",
) -> Any:
    """Shape a model of the multiples that came from elsewhere to the data, and subtract it.

    Parameters
    ----------
    data : array [..., trace, time]
        NumPy or CuPy, in any unit; it is not modified.
    model : array [..., trace, time]
        The predicted multiples, trace for trace, with any scale and wavelet.
    dt : float
        The sample interval, s. Required.
    method : str
        "huber" and "l2" shape the model with filters; "pattern" separates with prediction-error filters.
    varying : bool
        Whether the filters vary smoothly with time and place.
    filter_length : float, optional
        In seconds; by default two dominant periods.
    dimensions : int, optional
        For matching, 1 (time) or 2 (and offset). For patterns, 2 (within gathers) or 3 (across them too).
    device : str
        "auto", "cpu", "cuda" or "cuda:N".

    Returns
    -------
    array [..., trace, time]
        The primaries, of the data's shape, unit and kind.

    Examples
    --------
    >>> data = gpu_epsi.read("line.sgy").samples.reshape(20, 20, -1)
    >>> model = gpu_epsi.estimate_primaries(data, dt=0.004, dx=15.0).multiples
    >>> primaries = gpu_epsi.subtract(data, model, dt=0.004)

    References
    ----------
    Guitton (2005), Multidimensional seismic noise attenuation, PhD thesis, Stanford University.
    """
    dt = require_positive("dt", dt, "seconds")
    options = Subtraction(method, varying, filter_length, dimensions)
    data, restore = real_array(data, "data")
    model, _ = real_array(model, "model")
    if data.shape != model.shape or data.ndim == 0 or data.shape[-1] < 4:
        raise EpsiError(
            "data and model must have the same shape [..., trace, time], "
            f"with several samples; they have {data.shape} and {model.shape}."
        )
    refuse_time_first(data, "data")
    shape, real = data.shape, result_type(data)
    data, model = (array.reshape(-1, *(1, *shape)[-2:]) for array in (data, model))
    for name, array in (("data", data), ("model", model)):
        trace_levels(array.reshape(-1, shape[-1]), name=name)
    backend = select_backend(Settings(device=device).device)[0]
    out = np.empty(data.shape, real)
    _warn_of_idle(options)
    for block, own in _blocks(len(data), data[0].size):
        out[block][own] = _primaries(
            backend, data[block].astype(real), model[block].astype(result_type(model)), dt, options
        )[own]
    return restore(out.reshape(shape))


def _gathers(scan: Scan) -> list[np.ndarray]:
    """Traces by record and channel; in the file's own order where records hold too few traces to be gathers."""
    headers = scan.headers
    traces = np.flatnonzero(coded_as_seismic(headers["kind"]))
    order = traces[np.lexsort((headers["offset"][traces], headers["channel"][traces], headers["record"][traces]))]
    gathers = np.split(order, np.flatnonzero(np.diff(headers["record"][order])) + 1)
    gathers = gathers if len(traces) >= 4 * len(gathers) else [traces]
    return [
        part
        for gather in gathers
        for part in np.array_split(gather, max(1, -(-len(gather) // LONGEST_GATHER)))
        if len(part)
    ]


def _check_alike(data: Scan, model: Scan) -> None:
    sizes = [f"{scan.file.traces} traces of {scan.file.samples} samples" for scan in (data, model)]
    if sizes[0] != sizes[1] or (data.file.dt and model.file.dt and data.file.dt != model.file.dt):
        raise EpsiError(
            f"The model must match the data trace for trace: they have {sizes[1]} at {model.file.dt} s and "
            f"{sizes[0]} at {data.file.dt} s."
        )
    if data.file.shape or model.file.shape:  # an array has no headers to compare
        return
    for key in ("record", "channel", "offset"):
        ours, theirs = data.headers[key], model.headers[key]
        if (ours != theirs).any() and (np.sort(ours) == np.sort(theirs)).all():
            raise EpsiError(
                f"The model's traces are in another order than the data's, by their {key} headers. "
                "Sort both the same way."
            )


def _volume(file: SeismicFile, gain: np.ndarray, gathers: list[np.ndarray], fold: int) -> np.ndarray:
    """`[gather, trace, time]`, with short gathers padded by dead traces."""
    volume: np.ndarray = np.zeros((len(gathers), fold, file.samples), file.real)
    for gather, traces in zip(volume, gathers):
        gather[: len(traces)] = file.read(traces) * gain[traces, None]
    return volume


def subtract_files(
    names: tuple[str, str, str], dt: float | None, options: Subtraction, device: str, progress: Progress = silent
) -> None:
    """`names` are the data, the model and the output."""
    check_distinct(names[:2], names[2:])
    with ExitStack() as stack:
        pending = stack.enter_context(Pending(names[2], is_folder_for(names[0], names[2])))
        data, model = (Scan.of(stack.enter_context(as_file(name)), name) for name in names[:2])
        _check_alike(data, model)
        dt = interval(data.file, dt)
        backend = select_backend(Settings(device=device).device)[0]
        gathers = _gathers(data)
        if not gathers:
            raise EpsiError(f"{names[0]} has no live seismic trace.")
        writer = writer_like(data.file, pending.path, names[2] == PIPE, dt)
        writer.begin()
        writer.write(np.setdiff1d(np.arange(data.file.traces), np.concatenate(gathers)), None)
        _warn_of_idle(options)
        gains = [scan.weights()[0] for scan in (data, model)]
        for doubt in (*data.file.doubts, *model.file.doubts):
            log.warning("%s", doubt)
        fold = max(map(len, gathers))
        for block, own in _blocks(len(gathers), fold * data.file.samples):
            progress(block.start / len(gathers), options.method)
            recorded, predicted = (
                _volume(scan.file, gain, gathers[block], fold) for scan, gain in zip((data, model), gains)
            )
            primaries = _primaries(backend, recorded, predicted, dt, options)
            for gather, traces in zip(primaries[own], gathers[block][own]):
                writer.write(traces, gather[: len(traces)] / gains[0][traces, None])
        pending.commit()
    if writer.converts_integers:
        log.warning("%s", Finding(Kind.INTEGERS_AS_FLOATS))
