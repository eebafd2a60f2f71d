"""Model a raw streamer line whose primaries are known, and process it as a user would."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_epsi.api.inputs import Scan, Stated
from gpu_epsi.api.read import read
from gpu_epsi.api.run import run
from gpu_epsi.files.atomic import write_whole
from gpu_epsi.files.writing import new_segy
from gpu_epsi.progress import Progress, part_of
from gpu_epsi.report import views
from gpu_epsi.report.figures import encoded, side_by_side
from gpu_epsi.report.page import CLIP, sampler_of
from gpu_epsi.settings import Settings
from gpu_epsi.synthetic.raw import RawLine
from gpu_epsi.synthetic.relief import ReliefPreset, model_relief

LINE = ReliefPreset((150, 190, 270, 230), shots=64, channels=56, samples=420, seed=2)
MODELLING_SHARE = 0.55  # of the time
FILE_HEADER = 3600  # bytes; SEG-Y without it is SU


class Outcome(NamedTuple):
    before: float  # dB of primaries over what else is left, where a stack would use them
    after: float
    kept: float
    seconds: float


def _picture(folder: Path, summary: dict[str, Any], truth: np.ndarray, primaries: np.ndarray) -> bytes:
    line = Scan.of(folder / "line.sgy", "line.sgy").line(Stated(), summary["dt"])[0]
    ours, true = (sampler_of(summary, line.geometry, (line.reader, part.__getitem__)) for part in (primaries, truth))
    midpoints, rows = views.Midpoints(ours), []
    stacks = midpoints.stack(None), midpoints.reading(true).stack(None)
    for name, (found, best) in (("shot", (views.shot_views(ours)[-1], views.shot_views(true)[-1])), ("stack", stacks)):
        panels = {f"Recorded {name}": found.before, "After gpu-epsi": found.after, "Without multiples": best.after}
        rows.append((panels, found.span, found.label))
    return encoded(side_by_side(rows, summary["dt"], CLIP), "png")


def _write_inputs(folder: Path, line: RawLine) -> None:
    write_whole(folder / "line.sgy", line.segy())
    write_whole(folder / "true-primaries.sgy", line.segy(line.data - line.multiples))
    write_whole(folder / "shot.su", new_segy(line.data[len(line.data) // 2], round(1e6 * line.dt), "")[FILE_HEADER:])


def run_demo(folder: Path, device: str, progress: Progress) -> Outcome:
    settings = Settings(device=device)
    folder.mkdir(parents=True, exist_ok=True)
    line = model_relief(LINE, part_of(progress, 0, MODELLING_SHARE)).recorded()
    _write_inputs(folder, line)
    summary = run(
        folder / "line.sgy",
        folder / "primaries.sgy",
        settings=settings,
        multiples=folder / "multiples.sgy",
        summary=folder / "summary.json",
        report=folder / "report.html",
        progress=part_of(progress, MODELLING_SHARE, 1),
    )
    truth, primaries = line.data - line.multiples, read(folder / "primaries.sgy").samples
    write_whole(folder / "before-after.png", _picture(folder, summary, truth.reshape(primaries.shape), primaries))
    before = replace(line, multiples=truth).attenuation(line.data)
    after = before + line.attenuation(line.data - primaries.reshape(truth.shape))
    return Outcome(before, after, summary["primaries_kept"], summary["seconds"])
