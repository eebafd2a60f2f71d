"""Write samples under the headers of a file that was read."""

import os
from typing import Any

import numpy as np

from gpu_epsi.api.arrays import real_array, refuse_time_first
from gpu_epsi.api.read import Traces
from gpu_epsi.errors import EpsiError
from gpu_epsi.files.atomic import PIPE, Pending, check_distinct, is_folder_for
from gpu_epsi.files.reading import open_seismic
from gpu_epsi.files.writing import writer_like
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.progress import log
from gpu_epsi.survey.headers import trace_levels


def write(path: str | os.PathLike[str], samples: Any, like: Traces | str | os.PathLike[str]) -> None:
    """Write traces with the format, byte order and every header byte of another file.

    Parameters
    ----------
    path : str or path
        The file to write. One that exists is replaced only by a complete one, and never if it is `like`.
    samples : array [..., time]
        NumPy or CuPy, in any unit: one trace for each of `like`, in its order. Leading axes are flattened.
    like : Traces, str or path
        What `read` returned, or a file's name. The headers are copied from that file, which must not have changed.

    Returns
    -------
    None
        If `like` holds integers, the file holds IEEE floats, and a warning is logged.

    Examples
    --------
    >>> traces = gpu_epsi.read("line.sgy")
    >>> gpu_epsi.write("reversed.sgy", -traces.samples, like=traces)

    References
    ----------
    Hagelund and Levin, editors (2017), SEG-Y revision 2.0 data exchange format, SEG.
    """
    if not isinstance(like, Traces | str | os.PathLike):
        raise EpsiError(f"like must be what gpu_epsi.read returned, or a file's name, not {type(like).__name__}.")
    source, name = like.source() if isinstance(like, Traces) else open_seismic(like), os.fspath(path)
    array = real_array(samples, "samples")[0]
    if array.ndim == 0 or array.shape[-1] != source.samples or array.size != source.traces * source.samples:
        hint = " Its first axis seems to be time, which must be the last." * (array.shape[:1] == (source.samples,))
        raise EpsiError(
            f"samples has the shape {array.shape}, but {source.name} has {source.traces} traces of "
            f"{source.samples} samples.{hint}"
        )
    if len(array) == source.samples:
        refuse_time_first(array, "samples")
    traces = array.reshape(source.traces, source.samples)
    if trace_levels(traces, name="samples").max() > np.finfo(source.real).max:
        raise EpsiError(f"samples holds values too large for the single precision of {source.name}.")
    check_distinct([os.fspath(source.path)], [name])
    with Pending(name, is_folder_for(source.path, name)) as pending:
        writer = writer_like(source, pending.path, name == PIPE, source.dt)
        writer.begin()
        writer.write(np.arange(source.traces), traces)
        pending.commit()
    if writer.converts_integers:
        log.warning("%s", Finding(Kind.INTEGERS_AS_FLOATS))
