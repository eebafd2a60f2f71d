"""The sea floor under a whole line, as soundings on the map."""

from dataclasses import replace

import numpy as np

from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.backends.interface import Backend
from gpu_epsi.errors import EpsiError
from gpu_epsi.files.soundings import Depths
from gpu_epsi.findings import Nature
from gpu_epsi.pipeline.outlook import outlook
from gpu_epsi.pipeline.raw_window import RawWindow
from gpu_epsi.pipeline.sail_window import Swath, usable_swaths
from gpu_epsi.prediction.logbook import Controls
from gpu_epsi.progress import Progress
from gpu_epsi.runtime.plan import plan_within_memory
from gpu_epsi.settings import Settings
from gpu_epsi.survey.window import Window


def _of_window(window: Window, backend: Backend, controls: Controls, nature: Nature) -> list[np.ndarray]:
    """Each `[sounding, (x, y, depth, whether it is a header's)]`."""
    if window.geometry.flat:
        return [np.pad(RawWindow(window, None, backend, controls, nature).soundings, ((0, 0), (0, 1)))]
    found = []
    for sublines in usable_swaths(window):
        swath = Swath(window, sublines, None, backend, controls, nature)
        for stated, (places, time) in enumerate((swath.picks, swath.headers)):
            # An echo comes from where the floor faces the boat, which is up its slope.
            slope = swath.floor.slopes[swath.floor.cells(places)] * swath.floor.velocity / 2
            distance = time * swath.floor.velocity / 2
            points = swath.track.points(places - distance * slope)
            depths = distance * np.sqrt(1 - np.abs(slope).clip(0, 0.7) ** 2)
            found.append(np.stack([points.real, points.imag, depths, 0 * depths + stated], axis=1))
    return found


def soundings_under(line: Window, settings: Settings, backend: Backend, progress: Progress) -> Depths:
    """Picks of the floor's reflection, timed by its multiples; and the headers' depths, where they agree."""
    settings = replace(settings, method="water-layer")
    expected, found = outlook(line, settings, False, backend), list[np.ndarray]()
    plan, nature = (
        plan_within_memory(line.geometry, expected.needs, settings, backend),
        expected.nature or Nature.FORCED,
    )
    for index in range(len(plan.starts)):
        progress(index / len(plan.starts), "finding the sea floor")
        geometry, owned = plan.members(index)
        if len(owned):
            with single_threaded_blas(), backend.active():
                window = replace(line, geometry=geometry, wanted=owned, swaths=expected.swaths)
                found += _of_window(window, backend, Controls(settings, raw=True), nature)
    if not sum(map(len, found)):
        raise EpsiError("No gun and streamer has enough shots and channels to find the sea floor from.")
    east, north, depths, stated = np.concatenate(found).T
    order = np.argsort(stated, kind="stable")
    return Depths((east + 1j * north)[order], depths[order], stated[order], line.geometry.provenance.projection)
