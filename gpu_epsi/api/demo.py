"""Model a line whose primaries are known, and process it as a user would."""

from pathlib import Path

import numpy as np

from gpu_epsi.api.read import read
from gpu_epsi.api.run import run
from gpu_epsi.files.atomic import write_whole
from gpu_epsi.progress import Progress
from gpu_epsi.report.figures import before_and_after, encoded
from gpu_epsi.settings import Settings
from gpu_epsi.synthetic.modelling import model_line, score

MODELLING_SHARE = 0.6  # of the time


def run_demo(folder: Path, device: str, progress: Progress) -> tuple[float, float, float]:
    """The scores before and after, and the seconds that the solve took."""
    settings = Settings(device=device)
    folder.mkdir(parents=True, exist_ok=True)
    progress(0.0, "modelling a line by finite differences")
    line = model_line("dome")
    shot, receiver = np.indices((line.preset.stations,) * 2).reshape(2, -1)
    data, truth = line.traces(shot, receiver)
    write_whole(folder / "line.sgy", line.segy(shot, receiver, data))
    write_whole(folder / "true-primaries.sgy", line.segy(shot, receiver, truth))

    summary = run(
        folder / "line.sgy",
        folder / "primaries.sgy",
        settings=settings,
        multiples=folder / "multiples.sgy",
        summary=folder / "summary.json",
        report=folder / "report.html",
        progress=lambda fraction, stage: progress(MODELLING_SHARE + (1 - MODELLING_SHARE) * fraction, stage),
    )
    primaries = read(folder / "primaries.sgy").samples
    section = shot == receiver
    panels = {"Recorded": data[section], "Primaries by gpu-epsi": primaries[section], "True primaries": truth[section]}
    write_whole(folder / "before-after.png", encoded(before_and_after(panels, line.preset.dx, line.preset.dt), "png"))
    return score(data, truth), score(primaries, truth), summary["seconds"]
