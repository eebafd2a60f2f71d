"""Compile the CPU's loops before their first use. Numba keeps them on disk, so an installation needs it once."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from gpu_epsi.backends import host
from gpu_epsi.backends.cpu import vectors
from gpu_epsi.backends.cpu.backend import CpuBackend
from gpu_epsi.backends.loops.ibm import from_ibm, to_ibm
from gpu_epsi.backends.loops.statistics import running_medians

MOST_HELPERS = 4
# With this process's path. `-m` would look for modules among the user's data first, and run them.
HELPER = f"import sys; sys.path[:] = {{}}; from {__name__} import compile_loops; compile_loops({{}}, {{}})"
_helpers: list[subprocess.Popen[bytes]] = []


def compile_loops(share: int = 0, shares: int = 1) -> None:
    """Those that a run needs last come first, since it compiles the others itself meanwhile."""
    cpu, real = CpuBackend(), np.ones((4, 4, 4), np.float32)
    spectrum, first, rows = real[:3] + 0j, np.zeros((4, 4), np.int32), real[0]
    stepper, plan = cpu.stepper(real.size), cpu.fourier(4, 16)
    tasks = (
        lambda: stepper.project(real.copy(), real.copy(), 1.0, 1.0),
        lambda: stepper.advance(real.copy(), real),
        lambda: cpu.correlate(spectrum, spectrum, rows),
        lambda: plan.inverse(spectrum, real.copy(), spectrum[0, 0], rows[0], first),
        lambda: plan.forward(real, spectrum.copy(), spectrum[0, 0], rows[0]),
        lambda: (cpu.combine(1, real, 1, real.copy()), cpu.dot(real, real)),  # type: ignore[func-returns-value]
        lambda: (cpu.transposed(rows), cpu.transposed(spectrum[0])),
        lambda: cpu.warp(rows),
        lambda: cpu.matmul(real, real, real.copy()),
        lambda: cpu.filter(real, real[:1, :1, None], first[:, :3].copy(), (4, 4, 4), real.copy()),
        lambda: cpu.interpolate(rows, rows),
        lambda: cpu.pair_sums(spectrum[0], first[:3], rows, spectrum[0]),
        lambda: running_medians(rows, np.zeros(4, int), np.full(4, 3), 1),
        lambda: cpu.changes(rows, rows[0], rows[0], 1, (rows.copy(), rows.copy(), rows.copy())),
        lambda: from_ibm(to_ibm(rows)),
    )
    for task in tasks[share::shares]:
        task()


def is_compiled() -> bool:
    """Also where there is nowhere to keep the result, and so nothing to gain."""
    folder = vectors.correlate.stats.cache_path or ""
    source = Path(vectors.__file__).stat().st_mtime
    indices = Path(folder).glob("vectors.correlate-*.nbi")
    return not os.access(folder, os.W_OK) or any(index.stat().st_mtime >= source for index in indices)


def compile_in_background() -> None:
    """On the cores that a first run leaves idle while it compiles. Threads would only wait for Numba's lock."""
    count = min(host.thread_count() - 1, MOST_HELPERS)
    if count and not _helpers and not is_compiled():
        quiet = subprocess.DEVNULL
        for share in range(count):
            command = [sys.executable, "-P", "-c", HELPER.format(sys.path, share, count)]
            _helpers.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))
