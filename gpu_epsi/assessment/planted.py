"""The audit's primaries. They share no time, dip or velocity with those by which the guard chooses filters."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.subtraction.matching import local_power
from gpu_epsi.subtraction.planting import clear_delays, events_at
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene


class Reflector(NamedTuple):
    place: float  # a share of the time from the first multiple to the end
    gradient: float  # m/s of stacking velocity gained in a dominant period below the sea floor
    sine: float | None  # of its dip; None is parallel to the sea floor


# The data lack these events' own multiples, so the route leaves those behind, reversed. With few events, and the
# densest last, they seldom land on another.
REFLECTORS = (Reflector(0.03, 10, None), Reflector(0.14, 16, 0.17), Reflector(0.3, 11, -0.17))
STRENGTH = 0.75  # of the guard's: robust filters spare weak events less
FAINT = 0.1  # of an event's mean energy on a trace; those with less count less
COPY_LAGS = np.arange(3.0, 9.0, 0.25)  # dominant periods
COPY_STRENGTH, COPY_WINDOW = 0.4, (6.0, 5.0)  # of the data's level, over so many traces and dominant periods
COPY_SPAN = (0.42, 0.8)  # as `Reflector.place`


def _arrivals(gathers: Gathers, scene: Scene, delay: float, reflector: Reflector) -> np.ndarray:
    """`[gather, channel]`, s."""
    floor = float(scene.under_shots(gathers).mean())
    velocity = scene.velocity + reflector.gradient * (floor + delay) / scene.period
    travel = gathers.offsets / velocity
    if reflector.sine is None:
        return np.asarray(np.hypot(scene.floor.at(gathers.midpoints) + floor + delay, travel))
    along = gathers.midpoints.real - gathers.positions.mean()
    vertical = 2 * floor + delay + 2 * reflector.sine * along / velocity
    return np.asarray(np.hypot(vertical, travel * np.sqrt(1 - reflector.sine**2)))


def _later_copy(gathers: Gathers, primaries: Array, scene: Scene, weight: Array) -> Array:
    """Of some of the earth's own reflections, with their true dips and moveouts; at a lag that no multiple has."""
    floor, period = float(scene.under_shots(gathers).mean()), scene.period
    clearance = np.abs(COPY_LAGS[:, None] - floor / period * np.arange(1, 4)).min(axis=1)
    lag = round(COPY_LAGS[clearance.clip(0, 2).argmax()] * period / gathers.dt)
    span = min(scene.fit_end(gathers), gathers.time[-1]) - 2 * floor
    start, end = (np.hypot(2 * floor + place * span, gathers.offsets / scene.velocity) for place in COPY_SPAN)
    backend, copy = gathers.backend, gathers.backend.warp(primaries * weight, shift=-float(lag))
    level, own = (local_power(backend, part, COPY_WINDOW, period / gathers.dt) for part in (gathers.traces, copy))
    copy *= COPY_STRENGTH * backend.xp.sqrt(level / (own + 1e-3 * level + backend.tiny))
    return copy * gathers.between(start, period, end)


def audit_events(gathers: Gathers, primaries: Array, scene: Scene) -> list[Array]:
    """Volumes like the traces, each with one event that is continuous along the line.

    `primaries` are what the run left of the gathers.
    """
    weight = scene.fit_weight(gathers)
    delays = clear_delays(gathers, scene, tuple(reflector.place for reflector in REFLECTORS))
    arrivals = [_arrivals(gathers, scene, *own) for own in zip(delays, REFLECTORS)]
    events = [STRENGTH * event for event in events_at(gathers, scene.passband, weight, arrivals)]
    return [*events, _later_copy(gathers, primaries, scene, weight)]


def _share_kept(event: np.ndarray, removed_more: np.ndarray) -> float:
    energy = (event**2).sum(axis=1, keepdims=True)
    probe = event / (energy + FAINT * energy.mean())  # or the strongest few traces would decide
    return 1 - float(np.vdot(probe, removed_more) / np.vdot(probe, event))


def shares_kept(events: list[np.ndarray], removed_more: np.ndarray) -> list[float]:
    """Of each event that lies in these `[trace, time]`: from what was removed with them, less what was without."""
    return [_share_kept(event, removed_more) for event in events if event.any()]
