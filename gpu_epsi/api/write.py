"""Write samples under the headers of a file that was read."""

import os
from typing import Any

import numpy as np

from gpu_epsi.api.arrays import real_array, refuse_time_first
from gpu_epsi.api.inputs import Scan
from gpu_epsi.api.read import Traces
from gpu_epsi.errors import EpsiError
from gpu_epsi.files.formats import DOUBLE, FLOAT, IBM
from gpu_epsi.files.opened import PIPE
from gpu_epsi.files.outputs import Output, Outputs
from gpu_epsi.files.reading import SeismicFile, TraceFile, open_seismic
from gpu_epsi.files.writing import writer_like
from gpu_epsi.progress import log
from gpu_epsi.runtime.ranks import Ranks
from gpu_epsi.survey.headers import HEADERS, trace_levels
from gpu_epsi.survey.sampling import Gains, stated_gains


def _gains(source: SeismicFile, name: str) -> Gains:
    """They matter only where the samples change their type, or the headers their kind. Floats may hold anything."""
    if isinstance(source, TraceFile) and (name == PIPE or source.layout.code not in (IBM, FLOAT, DOUBLE)):
        return Scan.through(source, Ranks()).gains
    return stated_gains(np.zeros(source.traces, HEADERS), np.zeros(source.traces))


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
    origin, indices = os.fspath(source.path), np.arange(source.traces)
    with Outputs([origin], {"traces": Output(name, origin)}) as outputs:
        writer = writer_like(source, outputs["traces"], _gains(source, name), source.dt)
        writer.begin()
        writer.write(indices, traces)
        outputs.commit()
    for note in writer.notes:
        log.warning("%s", note)
