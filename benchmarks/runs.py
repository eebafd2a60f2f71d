"""Run the command on a modelled line, in a process of its own, and score what it wrote."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from gpu_epsi.files.reading import open_seismic
from gpu_epsi.synthetic.modelling import ModelledLine

BLOCK = 5000  # traces
REPEATS, REPEATED_SECONDS = 7, 14.0  # beside a release, runs are repeated so often, or until they have taken so long
# A small parent, because a child's peak memory starts from that of the process that forked it.
WATCH = (
    "import resource,subprocess,sys; subprocess.run(sys.argv[1:],check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


class Case:
    """A line on disk. Offsets beyond `scored` metres are left out of its score."""

    beside: ClassVar[Path | None] = None  # a checkout of another release, which runs in turn with this one

    def __init__(
        self,
        line: ModelledLine,
        traces: tuple[np.ndarray, np.ndarray],
        device: str,
        samples: int | None = None,
        scored: float = math.inf,
    ) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self.input, self.output = (Path(self._folder.name, name) for name in ("in.sgy", "out.sgy"))
        self._line, self._device, self._time = line, device, slice(samples)
        self._scored = scored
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
            near = np.abs(shot - receiver) * self._line.preset.dx <= self._scored
            truth = self._line.traces(shot[near], receiver[near])[1][:, self._time].astype(float)
            signal = signal + (truth**2).sum()
            error = error + ((file.read(indices)[near] - truth) ** 2).sum()
        return 10 * math.log10(signal / error)

    def run(self, flags: str = "", launcher: tuple[str, ...] = (), threads: int | None = None) -> dict[str, Any]:
        def once(checkout: Path | None) -> dict[str, Any]:
            figures = measured(self.input, self.output, f"--device {self._device} {flags}", launcher, threads, checkout)
            return {"score_db": self.score(self.output), **figures}

        if not self.beside:
            return once(None)
        pairs: list[tuple[dict[str, Any], dict[str, Any]]] = []
        while len(pairs) < REPEATS and sum(ours["wall_seconds"] for _, ours in pairs) < REPEATED_SECONDS:
            pairs.append((once(self.beside), once(None)))
        # A machine's speed drifts, so only runs that followed each other are compared.
        ratios = {
            f"{name}_over_theirs": float(np.median([ours[name] / theirs[name] for theirs, ours in pairs]))
            for name in ("wall_seconds", "peak_gb")
        }
        theirs, ours = sorted(pairs, key=lambda pair: pair[1]["wall_seconds"])[(len(pairs) - 1) // 2]
        return {**ours, "db_over_theirs": ours["score_db"] - theirs["score_db"], **ratios}


def measured(
    source: Path,
    output: Path,
    flags: str,
    launcher: tuple[str, ...] = (),
    threads: int | None = None,
    checkout: Path | None = None,
) -> dict[str, Any]:
    """The time, the peak memory and the summary's figures of one `gpu-epsi run`."""
    path = output.with_suffix(".json")
    command = [*launcher, sys.executable, "-m", "gpu_epsi", "run", source, output, "--summary", path, "-q"]
    environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    started = time.perf_counter()
    peak = subprocess.check_output(
        [sys.executable, "-c", WATCH, *map(str, command), *flags.split()], env=environment, cwd=checkout
    )
    wall = time.perf_counter() - started
    summary = json.loads(path.read_text())
    return {
        "seconds": summary["seconds"],
        "wall_seconds": wall,
        "peak_gb": int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "steps": summary["gradient_steps"],
        "residual": summary["residual"],
        "pieces": summary["pieces"],
        "primaries_kept": summary.get("primaries_kept"),
    }
