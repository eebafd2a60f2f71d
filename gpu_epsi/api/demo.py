"""Model a raw streamer line whose primaries are known, and process it as a user would."""

import contextlib
import os
import shutil
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from gpu_epsi.api.inputs import Scan, Stated
from gpu_epsi.api.read import read
from gpu_epsi.api.run import run
from gpu_epsi.errors import EpsiError
from gpu_epsi.files.outputs import Output, Outputs
from gpu_epsi.files.writing import new_segy
from gpu_epsi.progress import Progress, part_of
from gpu_epsi.report import views
from gpu_epsi.report.figures import encoded, side_by_side
from gpu_epsi.report.page import CLIP, sampler_of
from gpu_epsi.settings import Settings
from gpu_epsi.synthetic.raw import RawLine
from gpu_epsi.synthetic.relief import ReliefPreset, model_relief

LINE = ReliefPreset((150, 190, 270, 230), shots=64, channels=56, samples=420, seed=2)
FILES = (
    "line.sgy", "true-primaries.sgy", "shot.su", "primaries.sgy", "multiples.sgy", "summary.json", "report.html",
    "before-after.png",
)  # fmt: skip
TITLE = "BY GPU-EPSI"  # in the text header of what our modellers write
MODELLING_SHARE = 0.55  # of the time
FILE_HEADER = 3600  # bytes; SEG-Y without it is SU


class Outcome(NamedTuple):
    before: float  # dB of primaries over what else is left, where a stack would use them
    after: float
    verdict: str  # with its reasons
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


def _refuse_foreign(folder: Path) -> None:
    """The folder may hold an earlier demo, and nothing else under its names."""

    def is_modelled(path: Path) -> bool:
        with path.open("rb") as stream:
            return TITLE in stream.read(80).decode("cp037")

    present = [folder / name for name in FILES if os.path.lexists(folder / name)]
    earlier = (folder / "true-primaries.sgy") in present
    for path in present:
        if not earlier or not path.is_file() or (path.suffix == ".sgy" and not is_modelled(path)):
            raise EpsiError(f"{path} is not from an earlier demo, and would be replaced. Name another folder.")


def _make(folder: Path, line: RawLine, settings: Settings, progress: Progress) -> tuple[dict[str, Any], np.ndarray]:
    """All the files. Returns the summary and the primaries."""
    truth, middle = line.data - line.multiples, line.data[len(line.data) // 2]
    (folder / "line.sgy").write_bytes(line.segy())
    (folder / "true-primaries.sgy").write_bytes(line.segy(truth))
    (folder / "shot.su").write_bytes(new_segy(middle, round(1e6 * line.dt), "")[FILE_HEADER:])
    with contextlib.chdir(folder):  # so that messages and the report name the files as the user will have them
        more = {"multiples": "multiples.sgy", "summary": "summary.json", "report": "report.html"}
        summary = run("line.sgy", "primaries.sgy", settings=settings, progress=progress, **more)  # type: ignore[arg-type]
    primaries = read(folder / "primaries.sgy").samples
    (folder / "before-after.png").write_bytes(_picture(folder, summary, truth.reshape(primaries.shape), primaries))
    return summary, primaries


def run_demo(folder: Path, device: str, progress: Progress) -> Outcome:
    settings = Settings(device=device)
    _refuse_foreign(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with Outputs([], {name: Output(str(folder / name)) for name in FILES}) as outputs, TemporaryDirectory() as scratch:
        line = model_relief(LINE, part_of(progress, 0, MODELLING_SHARE)).recorded()
        summary, primaries = _make(Path(scratch), line, settings, part_of(progress, MODELLING_SHARE, 1))
        for name, pending in outputs.items():
            shutil.copyfile(Path(scratch, name), pending.path)
        outputs.commit()
    truth = line.data - line.multiples
    before = replace(line, multiples=truth).attenuation(line.data)
    after = before + line.attenuation(line.data - primaries.reshape(truth.shape))
    return Outcome(before, after, f"{summary['verdict']}. {' '.join(summary['reasons'])}", summary["seconds"])
