"""Run the command on a modelled line, in a process of its own, and score what it wrote."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from gpu_epsi.files.reading import open_seismic
from gpu_epsi.synthetic.modelling import ModelledLine

BLOCK = 5000  # traces
# A small parent, because a child's peak memory starts from that of the process that forked it.
WATCH = (
    "import resource,subprocess,sys; subprocess.run(sys.argv[1:],check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


class Case:
    """A line on disk."""

    def __init__(
        self, line: ModelledLine, traces: tuple[np.ndarray, np.ndarray], device: str, samples: int | None = None
    ) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self.input, self.output, self._summary = (
            Path(self._folder.name, name) for name in ("in.sgy", "out.sgy", "s.json")
        )
        self._line, self._device, self._time = line, device, slice(samples)
        self._blocks = [
            (np.arange(len(traces[0]))[i : i + BLOCK], *(axis[i : i + BLOCK] for axis in traces))
            for i in range(0, len(traces[0]), BLOCK)
        ]
        with self.input.open("wb") as stream:
            for number, (_, shot, receiver) in enumerate(self._blocks):
                stream.write(
                    line.segy(shot, receiver, line.traces(shot, receiver)[0][:, self._time])[3600 if number else 0 :]
                )

    def score(self, path: Path) -> float:
        file, signal, error = open_seismic(path), 0.0, 0.0
        for indices, shot, receiver in self._blocks:
            truth = self._line.traces(shot, receiver)[1][:, self._time].astype(float)
            signal = signal + (truth**2).sum()
            error = error + ((file.read(indices) - truth) ** 2).sum()
        return 10 * math.log10(signal / error)

    def run(self, flags: str = "", launcher: tuple[str, ...] = (), threads: int | None = None) -> dict[str, Any]:
        command = [
            *launcher,
            sys.executable,
            "-m",
            "gpu_epsi",
            "run",
            self.input,
            self.output,
            "--summary",
            self._summary,
            "-q",
        ]
        environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
        started = time.perf_counter()
        peak = subprocess.check_output(
            [sys.executable, "-c", WATCH, *map(str, command), "--device", self._device, *flags.split()], env=environment
        )
        wall = time.perf_counter() - started
        summary = json.loads(self._summary.read_text())
        return {
            "score_db": self.score(self.output),
            "seconds": summary["seconds"],
            "wall_seconds": wall,
            "peak_gb": int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9,
            "steps": summary["gradient_steps"],
            "residual": summary["residual"],
            "pieces": summary["pieces"],
        }
