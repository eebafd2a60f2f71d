"""Find the sea floor by trial: every clue gives candidates, and the fit of their multiples decides."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from gpu_epsi.backends.interface import Array
from gpu_epsi.conditioning.direct_wave import CLEAR_OF_THE_GUN
from gpu_epsi.conditioning.mutes import fit_weight, where_multiples_can_be
from gpu_epsi.infill.sections import stations_under
from gpu_epsi.infill.sides import dense_gathers
from gpu_epsi.prediction.floor_tracking import ReceiverBounces
from gpu_epsi.prediction.reverberation import Reverberation
from gpu_epsi.prediction.water_layer import FIRST_ORDER, SOURCE_SIDE, water_layer
from gpu_epsi.settings import Settings
from gpu_epsi.subtraction.joint import JointFit
from gpu_epsi.survey.sea_floor import PICKED_SPAN, reflection_windows
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.measures import evenly
from gpu_epsi.wavefield.water import VELOCITY, Water

TRIAL_SPAN, TRIAL_CHANNELS = 500.0, 16  # m beyond the nearest offset, or these many channels if that is more
TRIAL_PERIODS = 60  # after the first multiple
SOUNDED_SHOTS, SOUNDING_STEP = 4, 200.0  # at first; and m between soundings where the reflection says too little
HIDDEN = 3.8  # dominant periods of floor time that the first reflection leaves open
TRACKED_STEP, TRACKED_SHARE = 50.0, 0.45  # m between the shots that track the floor, and the share it may change by
CANDIDATES = 3
FAVOUR = 1.15  # for the best correlation: two bounces at half the time fit nearly as well as one
BRIEF = 12  # dominant periods after the first multiple; in fewer, a wide search would lock on to a primary
ALIKE, PLAINLY_UNREVERSED = 0.95, -0.6  # gathers that are less alike, by structure or noise, need this cosine
UNREVERSED = -0.3  # a cosine
ONE_DELAY = 0.3  # dominant periods of change in floor time, within which one late wavelet could fit all primaries
FLAT, TRACKING_ERROR = 0.15, 0.5  # dominant periods of floor time: a change too small to matter, and one to doubt
UNCHANGED = 0.9  # a correlation, which a true change of `FLAT` would take to about zero where multiples rule
STATED_ERROR = 0.012  # s; a stated depth may be below the keel, or for another velocity


def nearest_part(gathers: Gathers, floor: float, band: Band) -> Gathers:
    """Where multiples are strongest, and least aliased."""
    distance = np.sort(np.abs(gathers.offsets[gathers.live.any(axis=0)]))
    reach = max(distance[0] + TRIAL_SPAN, distance[:TRIAL_CHANNELS][-1])
    return gathers.near(reach, 2 * floor + TRIAL_PERIODS * band.period)


def relief(gather: Gathers, water: Water, band: Band, muted_for: Water) -> float:
    """How well this water's multiples fit. Those of a hard floor are reversed, unlike an air gun's bubble."""
    models = water_layer(dense_gathers(gather, water, band))
    fit = JointFit(gather, models, fit_weight(gather, muted_for, band), band, rounds=2)
    bounces = [(model, taps) for model, taps in zip(models, fit.taps) if model.name in (FIRST_ORDER, SOURCE_SIDE)]
    gain = sum(taps @ np.cos(2 * np.pi * model.lags * gather.dt / band.period) for model, taps in bounces)
    return fit.relief() if gain < 0 else 0.0


def takes_primaries(gathers: Gathers, multiples: Array, water: Water, band: Band) -> bool:
    """Whether predicted multiples lack the reversal that the sea surface gives them.

    Where each multiple follows a primary at one small delay, a wavelet that is late by that delay and reversed fits
    the primaries instead, and often better. Planted primaries cannot show that, but the polarity does.
    """
    shot = gathers.fullest(1)
    if water.dip or np.ptp(water.floor) > ONE_DELAY * band.period:
        return False
    ends = np.array([0, len(gathers.live) - 1])
    pair = gathers.shots(ends)
    likeness = pair.likeness(where_multiples_can_be(pair, water.shots(ends), band))
    limit = UNREVERSED if likeness > ALIKE else PLAINLY_UNREVERSED
    gather, water = gathers.shots(shot), water.shots(shot)
    near = nearest_part(gather, float(water.floor[0]), band)
    weight = where_multiples_can_be(near, water, band) * near.backend.upload(near.live[..., None])
    scan = Reverberation(dense_gathers(near, water, band), weight)
    return scan.reversal(near.part_of(multiples[int(shot[0])][None], gather), float(water.floor[0])) < limit


def find_floor(gather: Gathers, start: Water, band: Band, header: float = 0.0, stated: float = 0.0) -> Water:
    """The water under one gather. `header` and `stated` are floor times, or zero; only the header may be overruled."""
    earliest, pick, latest = reflection_windows(gather, np.zeros(1, int), band, start.velocity)[0].tolist()
    if stated:
        earliest, pick, latest = max(stated - STATED_ERROR, stated / 2), stated, stated + STATED_ERROR
    elif not earliest - band.period < header < latest + band.period:
        header = 0.0
    near = nearest_part(gather, latest, band)

    def at(floor: float) -> Water:
        return replace(start, floor=np.array([floor]))

    scan = Reverberation(dense_gathers(near, at(header or pick), band), fit_weight(near, at(pick), band))
    peaks = [time for time in scan.periods(earliest, latest) if earliest <= time <= latest]
    floors = peaks[:CANDIDATES] or [pick]
    if header and not stated:
        floors += [time for time in peaks[CANDIDATES:] if abs(time - header) < STATED_ERROR] + [header]
    reliefs = gather.backend.map(lambda floor: relief(near, at(floor), band, at(pick)), floors)
    reliefs[0] *= FAVOUR
    return at(floors[int(np.argmax(reliefs))])


def find_dip(gather: Gathers, water: Water, band: Band) -> Water:
    whole = gather.near(np.inf, 2 * water.floor[0] + TRIAL_PERIODS * band.period)
    dipping = Reverberation(dense_gathers(whole, water, band), fit_weight(whole, water, band)).dipping(water)
    if abs(dipping.dip) * np.abs(gather.offsets).max() < 0.4 * band.period:
        return water
    level, sloping = gather.backend.map(lambda trial: relief(whole, trial, band, water), (water, dipping))
    return dipping if sloping > level else water


def _first_profile(gathers: Gathers, start: Water, band: Band, headers: np.ndarray, stated: float) -> np.ndarray:
    """The floor's time under each shot, to a fraction of a period.

    Its shape comes from the headers where a few soundings bear them out. Else it comes from the first reflection, or
    from many soundings where the water is too shallow for that. A `stated` time makes it level.
    """
    positions, distance = gathers.positions, np.abs(gathers.offsets)
    nearest = np.where(gathers.live, distance, np.inf).min(axis=1)
    farthest = np.where(gathers.live, distance, 0).max(axis=1)
    usable = np.flatnonzero(
        (nearest <= np.quantile(nearest, 0.2) + 3 * gathers.spacing)
        & (farthest >= min(np.quantile(farthest, 0.8), distance.min() + PICKED_SPAN + CLEAR_OF_THE_GUN))
    )
    usable = usable if len(usable) else np.flatnonzero(gathers.live.any(axis=1))
    windows = reflection_windows(gathers, usable, band, start.velocity)
    hidden = windows[:, 2] - windows[:, 0] > HIDDEN * band.period
    picks = gaussian_filter1d(median_filter(windows[:, 1], 5, mode="nearest"), 1.5, mode="nearest")
    lag = (
        np.sign(gathers.offsets.sum())
        * (nearest[usable] + PICKED_SPAN / 2)
        / 2
        * (np.abs(np.sign(gathers.offsets).mean()) > 0.5)
    )
    sounded: dict[int, float] = {}

    def sound(chosen: np.ndarray) -> np.ndarray:
        def one(shot: int) -> None:
            sounded[shot] = float(
                find_floor(gathers.shots(np.array([shot])), start, band, headers[shot], stated).floor[0]
            )

        gathers.backend.for_each([shot for shot in chosen.tolist() if shot not in sounded], one)
        return np.array([sounded[shot] for shot in chosen.tolist()])

    few = evenly(len(usable), SOUNDED_SHOTS)
    times = sound(usable[few])
    if stated:
        return np.full(len(positions), np.median(times))
    if headers.all():
        misfit = times - headers[usable[few]]
        agrees = np.abs(headers[usable] - picks - np.median(headers[usable] - picks))[~hidden] < 1.5 * band.period
        if np.median(np.abs(misfit - np.median(misfit))) < 0.5 * band.period and (~agrees).sum() <= 0.2 * len(agrees):
            return np.asarray(median_filter(headers, 3, mode="nearest") + np.median(misfit))
    visible = ~hidden[few]
    picks += np.median((times - picks[few])[visible]) if visible.any() else 0
    if hidden.any() and not (hidden.all() and np.ptp(times) < 0.15 * band.period):
        shallow = usable[hidden]
        few = np.flatnonzero(hidden)[
            evenly(len(shallow), 2 + int(len(shallow) * np.median(np.diff(positions)) / SOUNDING_STEP))
        ]
        times = median_filter(sound(usable[few]), 3, mode="nearest")
    picks[hidden] = np.interp(usable[hidden], usable[few], times)
    return np.interp(positions, positions[usable] - lag, picks)


def _tracked(gathers: Gathers, water: Water, band: Band, dx: float) -> Water:
    """Refined by the multiples, on a thinned line of its earlier samples."""
    every = max(1, round(TRACKED_STEP / np.median(np.diff(gathers.positions))))
    shots = np.arange(0, len(gathers.live), every)
    some, thinned = (
        gathers.shots(shots).near(np.inf, 2 * water.floor.max() + TRIAL_PERIODS * band.period),
        water.shots(shots),
    )
    bounces = ReceiverBounces(some, stations_under(some, dx, dx), thinned, band, fit_weight(some, thinned, band))
    brief = gathers.time[-1] < 2 * water.floor.min() + BRIEF * band.period
    for reach in (max(TRACKED_SHARE * float(water.floor[0]), band.period), band.period / 2)[int(brief) :]:
        thinned = bounces.tracked(thinned, min(reach, 6 * band.period))
    return replace(thinned, floor=thinned.floor_at(gathers.positions))


def is_level(gathers: Gathers, water: Water, band: Band) -> bool:
    """The tracking errs where a station has only some offsets. So the shots that it says differ most must do so."""
    floors = water.floor_at(np.stack([gathers.positions, gathers.positions - gathers.offsets.mean()]))
    if not FLAT <= (change := np.ptp(floors) / band.period) < TRACKING_ERROR:
        return bool(change < FLAT)
    for ends in np.stack([floors.argmin(axis=1), floors.argmax(axis=1)], axis=1):
        pair = gathers.shots(ends)
        if pair.likeness(fit_weight(pair, water.shots(ends), band)) < UNCHANGED:
            return False
    return True


def find_water(
    gathers: Gathers, band: Band, depths: np.ndarray, settings: Settings, point_source: bool, dx: float
) -> Water:
    """`depths` are the headers', for each shot."""
    velocity = settings.water_velocity or VELOCITY
    start, headers = Water(np.zeros(1), velocity, point_source), 2 * depths / velocity
    stated = 2 * (settings.water_depth or 0) / velocity
    if len(gathers.live) == 1:
        return find_dip(gathers, find_floor(gathers, start, band, headers[0], stated), band)
    floor = _first_profile(gathers, start, band, headers, 0.0)
    # One stated depth cannot describe relief, so a sloping floor that passes through it is kept.
    if stated and not (
        np.ptp(floor) > band.period and floor.min() - STATED_ERROR < stated < floor.max() + STATED_ERROR
    ):
        floor = _first_profile(gathers, start, band, headers, stated)
    floor = np.maximum(floor, band.period)
    return _tracked(gathers, replace(start, floor=floor, profile=(gathers.positions, floor)), band, dx)
