"""The sea floor under a whole line, as soundings on the map."""

from dataclasses import replace

import numpy as np

from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.errors import EpsiError
from gpu_epsi.files.soundings import Depths
from gpu_epsi.pipeline.calibration import sounded
from gpu_epsi.pipeline.conditioning import Calibration, condition
from gpu_epsi.pipeline.memory import plan_of
from gpu_epsi.pipeline.products import usable_part
from gpu_epsi.seafloor.picking import picked_channels
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.job import Job

SOUNDED_CHANNELS = 3  # of each gather of a sail line


def _of_window(window: Window, calibration: Calibration, job: Job) -> np.ndarray:
    """`[sounding, (x, y, depth)]`."""
    recorded, scene = condition(window, calibration, job.settings, job.backend)
    wanted = recorded.wanted
    if not scene.on_map:
        points = recorded.channels.by_gather(window.geometry.layout["source"])[wanted.cells.gathers]
        return np.stack([points.real, points.imag, scene.depth(wanted.sources)], axis=1)
    midpoints = picked_channels(wanted, scene).midpoints
    places = np.r_[wanted.sources, midpoints[:, :: -(-midpoints.shape[1] // SOUNDED_CHANNELS)].ravel()]
    points = scene.on_map(places)
    return np.stack([points.real, points.imag, scene.depth(places)], axis=1)


def soundings_under(line: Window, job: Job) -> Depths:
    """From the floor's reflection, timed by its multiples; and from the headers' depths, where they agree."""
    found = list[np.ndarray]()
    with single_threaded_blas(), job.backend.active():
        calibration = sounded(line, job.settings, job.backend)
        plan = plan_of(line, calibration, job)
        for index in range(len(plan)):
            job.logbook.progress(index / len(plan), "finding the sea floor")
            geometry, owned = plan.members(index)
            if len(owned) and (window := usable_part(replace(line, geometry=geometry, wanted=owned))[0]):
                found.append(_of_window(window, calibration, job))
    if not found:
        raise EpsiError("No gun and streamer has enough shots and channels to find the sea floor from.")
    east, north, depths = np.concatenate(found).T
    return Depths(east + 1j * north, depths, 0 * depths, line.geometry.provenance.projection)
