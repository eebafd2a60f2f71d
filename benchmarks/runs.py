"""Run the command on a modelled line, in a process of its own, and score what it wrote."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpu_epsi.files.reading import open_seismic
from gpu_epsi.synthetic.modelling import ModelledLine

BLOCK = 5000  # traces
VERY_LONG = 32.0  # s
Figures = dict[str, Any]
# A small parent, because a child's peak memory starts from that of the process that forked it.
WATCH = (
    "import resource,subprocess,sys; subprocess.run(sys.argv[1:],check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


class Case:
    """A line on disk. Offsets beyond `scored` metres are left out of its score."""

    def __init__(
        self,
        line: ModelledLine,
        traces: tuple[np.ndarray, np.ndarray],
        options: Namespace,
        samples: int | None = None,
        scored: float = math.inf,
    ) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self.input, self.output = (Path(self._folder.name, name) for name in ("in.sgy", "out.sgy"))
        self._line, self._options, self._time = line, options, slice(samples)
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

    def measured(self, flags: str = "", **process: Any) -> Figures:
        return measured(self.input, self.output, f"--device {self._options.device} {flags}", **process)

    def run(self, flags: str = "", **process: Any) -> Figures:
        """Scored; and with `--beside`, compared with that checkout. `process` is as for `measured`."""
        scores: dict[Path | None, float] = {}

        def once(checkout: Path | None) -> Figures:
            figures = self.measured(flags, checkout=checkout, **process)
            if checkout not in scores:
                scores[checkout] = self.score(self.output)
            return {"score_db": scores[checkout], **figures}

        if not (beside := self._options.beside):
            return once(None)
        ours, ratios = compared(partial(once, None), partial(once, beside))
        ratios = {f"{name}_over_theirs": ratio for name, ratio in ratios.items()}
        return {**ours, "db_over_theirs": scores[None] - scores[beside], **ratios}


def compared(
    first: Callable[[], Figures], second: Callable[[], Figures], most: int = 9, seconds: float = 14.0
) -> tuple[Figures, dict[str, float]]:
    """The median run of `first`, and its time and memory over those of `second`, as medians over pairs of runs.

    It ends after `most` pairs, or once `first` has taken `seconds` and three pairs; a very long run has one.
    A machine's speed drifts, and a run finds memory as the last one left it, so the two take turns at going first.
    """
    pairs: list[tuple[Figures, Figures]] = []
    while len(pairs) < most:
        pairs.append((first(), second()) if len(pairs) % 2 == 0 else (second(), first())[::-1])
        times = [own["wall_seconds"] for own, _ in pairs]
        if sum(times) >= seconds and (len(pairs) >= 3 or times[0] > VERY_LONG):
            break
    ratios = {
        name: float(np.median([own[name] / other[name] for own, other in pairs]))
        for name in ("seconds", "wall_seconds", "peak_gb")
    }
    ordered = sorted((own for own, _ in pairs), key=lambda figures: figures["wall_seconds"])
    return ordered[(len(pairs) - 1) // 2], ratios


def measured(
    source: Path,
    output: Path,
    flags: str,
    launcher: tuple[str, ...] = (),
    threads: int | None = None,
    checkout: Path | None = None,
) -> Figures:
    """The time, the peak memory and the summary's figures of one `gpu-epsi run`."""
    path = output.with_suffix(".json")
    command = [*launcher, sys.executable, "-m", "gpu_epsi", "run", source, output, "--summary", path, "-q"]
    environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package does not compile its source at each start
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
        "assessment_seconds": summary.get("stage_seconds", {}).get("assessment"),
    }
