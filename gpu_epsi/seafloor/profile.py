"""The sea floor under a window: from soundings, picks and headers, then tracked by its multiples, and gridded."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from gpu_epsi.seafloor.areal import over_area
from gpu_epsi.seafloor.picking import PICKED_SPAN, is_hidden, picked_channels, reflection_windows
from gpu_epsi.seafloor.sounding import STATED_ERROR, Sounding, sound, with_dip
from gpu_epsi.seafloor.tracking import tracked
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.measures import evenly
from gpu_epsi.wavefield.scene import CLEAR_OF_THE_GUN, UNCHANGED, Scene, SeaFloor

SOUNDING_STEP = 5.0  # dominant wavelengths between soundings, where the reflection says too little
LEVEL, TRACKING_ERROR = 0.15, 0.5  # dominant periods of floor time: a change too small to matter, and one to doubt


class Clues(NamedTuple):
    """What is known of the floor beside the window's own traces. Times are two-way, in seconds."""

    headers: np.ndarray  # [gather], or zero
    stated: float  # by the user, or zero
    soundings: list[Sounding]  # of a few gathers anywhere on the line


def _usable(gathers: Gathers, scene: Scene) -> np.ndarray:
    """Those with the line's nearest offsets, and enough beyond."""
    nearest = np.where(gathers.live, gathers.distances, np.inf).min(axis=1)
    farthest = np.where(gathers.live, gathers.distances, 0).max(axis=1)
    enough = gathers.nearest + (PICKED_SPAN + CLEAR_OF_THE_GUN) * scene.wavelength
    near = nearest <= np.quantile(nearest, 0.2, method="lower") + 3 * gathers.spacing
    usable = np.flatnonzero(near & (farthest >= min(np.quantile(farthest, 0.8), enough) - gathers.spacing))
    return usable if len(usable) else np.flatnonzero(gathers.live.any(axis=1))


def _first_profile(gathers: Gathers, scene: Scene, clues: Clues) -> np.ndarray:
    """The floor's time under each shot of one subline, to a fraction of a period.

    Its shape comes from the headers where the soundings bear them out. Else it comes from the first reflection, or
    from many soundings where the water is too shallow for that.
    """
    usable, headers, period = _usable(gathers, scene), clues.headers, scene.period
    picked = picked_channels(gathers.select(usable), scene)
    windows = reflection_windows(picked, scene)
    hidden, places = is_hidden(windows, scene), picked.positions - picked.offsets.mean(axis=1) / 2
    picks = gaussian_filter1d(median_filter(windows[:, 1], 5, mode="nearest"), 1.5, mode="nearest")
    _, times, seen, stated = (np.array(values) for values in zip(*clues.soundings))
    if headers.all() and stated.all():
        misfit, apart = times - stated, headers[usable] - picks
        agrees = np.abs(apart - np.median(apart))[~hidden] < 1.5 * period
        if np.median(np.abs(misfit - np.median(misfit))) < 0.5 * period and (~agrees).sum() <= 0.2 * len(agrees):
            return median_filter(headers, 3, mode="nearest") + np.median(misfit)
    picks += np.median((times - seen)[np.isfinite(seen)]) if np.isfinite(seen).any() else 0
    if hidden.all() and np.isnan(seen).all() and np.ptp(times) < LEVEL * period:
        picks[:] = np.median(times)
    elif hidden.any():
        length = hidden.sum() * np.median(np.diff(gathers.positions))
        some = usable[hidden][evenly(hidden.sum(), 2 + int(length / (SOUNDING_STEP * scene.wavelength)))]
        more = gathers.backend.map(
            lambda shot: sound(gathers.select(np.array([shot])), scene, headers[shot]).time, some
        )
        picks[hidden] = np.interp(usable[hidden], some, median_filter(more, 3, mode="nearest"))
    order = np.argsort(places, kind="stable")
    return np.interp(gathers.positions, places[order], picks[order])


def _along_subline(gathers: Gathers, scene: Scene, clues: Clues) -> SeaFloor:
    times, slack = _first_profile(gathers, scene, clues), STATED_ERROR * scene.period
    # One stated depth cannot describe relief, so a sloping floor that passes through it is kept.
    if clues.stated and not (np.ptp(times) > scene.period and times.min() - slack < clues.stated < times.max() + slack):
        times = np.full(len(times), sound(gathers.select(gathers.fullest(1)), scene, stated=clues.stated).time)
    return tracked(
        gathers, scene.over(SeaFloor.along(gathers.positions, np.maximum(times, scene.period), gathers.spacing))
    )


def _is_level(gathers: Gathers, scene: Scene) -> bool:
    """The tracking errs where a station has only some offsets. So the gathers that it says differ most must do so."""
    floors = scene.floor.at(np.stack([gathers.sources, gathers.receivers.mean(axis=1)]))
    if not LEVEL <= (change := np.ptp(floors) / scene.period) < TRACKING_ERROR:
        return bool(change < LEVEL)
    pairs = (np.unique([own.argmin(), own.argmax()]) for own in floors)
    return all(scene.likeness(gathers.select(pair)) > UNCHANGED for pair in pairs)


def find_floor(gathers: Gathers, scene: Scene, clues: Clues) -> SeaFloor:
    """`scene` lacks only its floor."""
    if len(gathers) == 1:
        known = [own for own in clues.soundings if own.place == gathers.sources[0] and not clues.stated]
        time = (known[0] if known else sound(gathers, scene, clues.headers[0], clues.stated)).time
        return with_dip(gathers, scene.level_at(time))
    lines = gathers.by_subline()
    headers = [clues.headers[gathers.sublines == line.sublines[0]] for line in lines]
    floors = [_along_subline(line, scene, clues._replace(headers=own)) for line, own in zip(lines, headers)]
    floor = over_area(lines, floors, scene, headers) if scene.on_map else floors[0]
    if _is_level(gathers, scene.over(floor)):  # what changes there are is the error of the tracking
        return SeaFloor.plane(0.0, float(np.median(floor.at(gathers.sources))))
    return floor
