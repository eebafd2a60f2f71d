"""The one place where a window's geometry and earth decide how its wavefield is held."""

import numpy as np

from gpu_epsi.surfaces.area import Area
from gpu_epsi.surfaces.flat import FlatEarth
from gpu_epsi.surfaces.line import Line
from gpu_epsi.surfaces.stations import Grid, subdivisions
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.scene import UNCHANGED, Scene
from gpu_epsi.wavefield.surface import Surface
from gpu_epsi.wavefield.wavelet import Wavelet

COMPARED_GATHERS = 8
NOISE_MARGIN, SLIGHT = 1.5, 1e-3  # far gathers may differ by this times what neighbours do, and by -27 dB more


def _is_flat(recorded: Gathers, scene: Scene) -> bool:
    """Whether the floor is level, and the multiples are the same from gather to gather."""
    if len(recorded) == 1:
        return True
    if np.ptp(scene.floor.time) or np.ptp(recorded.offsets, axis=0).max() > recorded.distances.max() / 2:
        return False  # a fixed spread's gathers are cut short, each in its own way
    line = recorded.by_subline()[0]
    compared = line.fullest(COMPARED_GATHERS)
    neighbours = slice(min(compared[0], len(line) - 2), compared[0] + 2)
    noise = 1 - scene.likeness(line.select(neighbours))
    return scene.likeness(line.select(compared)) > max(UNCHANGED, 1 - NOISE_MARGIN * noise - SLIGHT)


def surface_of(
    recorded: Gathers, wanted: Gathers, scene: Scene, spacing: float, job: Job, wavelet: Wavelet | None
) -> Surface:
    """Fill the gathers onto stations. `spacing` is the survey's group interval, m; a `wavelet` helps fill the gap."""
    finer = 1 if job.wants_response else subdivisions(spacing, scene.wavelength)
    grid = Grid(spacing / finer, job.settings.gaps, job.settings.padding, continued=not job.wants_response)
    if len(recorded) == 1 or (not job.solves_every_gather and _is_flat(recorded, scene)):
        return FlatEarth(recorded, wanted, scene, grid, wavelet)
    if scene.on_map:
        return Area(recorded, wanted, scene, grid._replace(step=spacing), wavelet)
    return Line(recorded, wanted, scene, grid, wavelet)
