"""Read a whole file into memory."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.reading import SeismicFile, open_seismic
from gpu_epsi.progress import log


@dataclass(frozen=True, eq=False)
class Traces:
    """A file's traces, in its own order."""

    samples: np.ndarray  # [trace, time]
    dt: float | None  # seconds; None where the file does not say
    headers: np.ndarray  # a record a trace, as stored, except that `delay` is in seconds
    origin: tuple[Path, list[tuple[int, ...]]] | None = field(default=None, repr=False)  # the file, and its stamps

    def source(self) -> SeismicFile:
        """The file that these came from, for the headers that `headers` leaves out."""
        file = open_seismic(self.origin[0]) if self.origin and self.origin[0].exists() else None
        if not file or (file.path, file.stamps) != self.origin:
            raise EpsiError("The file that these traces came from has changed or is gone: read it again.")
        return file


def read(path: str | os.PathLike[str]) -> Traces:
    """Read a SEG-Y, SU or .npy file. The format and byte order come from its content.

    Parameters
    ----------
    path : str or path
        The file, which may be gzipped; or a folder of SEG-Y or SU files, taken in the order of their names.

    Returns
    -------
    Traces
        Its `samples[trace, time]` are in the file's order and unit. `dt` is in seconds, or None where the file does
        not say. `headers[trace]` are records of the fields that the geometry uses, as stored, but `delay` in seconds.

    Examples
    --------
    >>> traces = gpu_epsi.read("line.sgy")
    >>> traces.dt
    0.004

    References
    ----------
    Hagelund and Levin, editors (2017), SEG-Y revision 2.0 data exchange format, SEG.
    """
    file = open_seismic(path)
    headers = np.empty(file.traces, file.header_type)
    for doubt in file.doubts:
        log.warning("%s", doubt)
    return Traces(file.read(np.arange(file.traces), headers), file.dt, headers, (file.path.resolve(), file.stamps))
