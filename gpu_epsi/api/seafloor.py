"""A seismic file or a table of soundings in, the sea floor as a grid out."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from gpu_epsi.api.inputs import Scan, Stated, interval
from gpu_epsi.backends.selection import select_backend
from gpu_epsi.errors import EpsiError
from gpu_epsi.files.opened import as_file
from gpu_epsi.files.outputs import Output, Outputs
from gpu_epsi.files.soundings import Depths, is_table, read_soundings, surface_bytes
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.pipeline.preparation import prepared
from gpu_epsi.pipeline.sounding import soundings_under
from gpu_epsi.progress import Progress, log, part_of
from gpu_epsi.seafloor.gridding import grid_soundings, natural_cell, wild_fixes
from gpu_epsi.settings import Settings, require_positive
from gpu_epsi.wavefield.job import Job, Logbook

MOST_CELLS = 4_000_000
NEAR = 3.0  # cells from a sounding


def _of_seismic(path: Path, name: str, stated: Stated, settings: Settings, progress: Progress) -> Depths:
    scan, backend = Scan.of(path, name, stated.moved), select_backend(settings.device)[0]
    line, doubts = scan.line(stated, interval(scan.file, stated.dt), keep_faint=True)
    line, doubts = prepared(line, settings, doubts + stated.idle(line.geometry), backend=backend)
    for doubt in doubts:
        log.warning("%s", doubt)
    return soundings_under(line, Job(settings, backend, logbook=Logbook(progress)))


def _without_wild_fixes(found: Depths) -> Depths:
    wild = wild_fixes(found.points)
    if wild.any():
        first = found.points[wild][0]
        log.warning("%s", Finding(Kind.WILD_SOUNDINGS, (int(wild.sum()), first.real, first.imag)))
    return found._replace(points=found.points[~wild], depths=found.depths[~wild])


def seafloor_files(
    names: tuple[str, str], plot: str | None, cell: float | None, stated: Stated, settings: Settings, progress: Progress
) -> None:
    """`names` are the input and the output."""
    cell = None if cell is None else require_positive("--cell", cell, "metres")
    named = {"grid": Output(names[1])} | ({"plot": Output(plot)} if plot else {})
    with ExitStack() as stack:
        outputs = stack.enter_context(Outputs([names[0], *stated.files], named))
        path = stack.enter_context(as_file(names[0]))
        if is_table(path, names[0]):
            found = _without_wild_fixes(read_soundings(path, names[0]))
        else:
            found = _of_seismic(path, names[0], stated, settings, part_of(progress, 0, 0.9))
        points, cell = found.points, cell or natural_cell(found.points, found.depths)
        if (count := (np.ptp(points.real) / cell + 1) * (np.ptp(points.imag) / cell + 1)) > MOST_CELLS:
            raise EpsiError(
                f"Cells of {cell:g} m would make {count:.2g} of them, and the limit is {MOST_CELLS}. "
                "Give a larger --cell."
            )
        progress(0.9, "gridding")
        surface, drift, misfit = grid_soundings(points, found.depths, cell, found.drifting)
        nodes = np.stack([surface.points.real, surface.points.imag], axis=2)
        sounded = KDTree(np.c_[points.real, points.imag]).query(nodes, distance_upper_bound=NEAR * cell)[0] < np.inf
        more = {"sounded": sounded, "drift": drift, "misfit": misfit, "projection": found.projection}
        outputs["grid"].path.write_bytes(surface_bytes(surface._asdict() | more))
        if plot:
            from gpu_epsi.report.figures import encoded, kind_of  # Matplotlib is slow to load
            from gpu_epsi.report.maps import gridded_floor

            outputs["plot"].path.write_bytes(
                encoded(gridded_floor(surface, sounded, points, drift, misfit), kind_of(plot))
            )
        outputs.commit()
    log.info(
        "Gridded %d soundings on %d x %d cells of %g m, with a median misfit of %.2f m; wrote %s.",
        *(len(points), *surface.depth.shape, cell, np.median(np.abs(misfit)), names[1]),
    )
