"""The audit's primaries. They share no time, dip or velocity with those by which the guard chooses filters."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.semblance import picked, semblance
from gpu_epsi.subtraction.planting import clear_delays, events_at
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene

# Shares of the time from the first multiple to the end. The data lack these events' own multiples, so the route leaves
# those behind, reversed; among more events, they would often land on another.
PLACES = (0.03, 0.14, 0.3, 0.5, 0.72)
GRADIENTS = (10.0, 16.0, 11.0)  # m/s of stacking velocity gained in a dominant period below the sea floor
DIP_SINE = 0.17
SCANNED_SINES, SCANNED_PERIODS = np.linspace(-0.3, 0.3, 25), 4.0  # for the earth's own dip; the second to each side
# Such events drift across the earth's by so many dominant periods, from end to end. They would else meet one multiple
# on all traces, whose every error would count as their loss.
DRIFT = 3.0
STRENGTH = 0.75  # of the guard's: robust filters spare weak events less
FEWEST_TRACES = 6
FAINT = 0.1  # of an event's mean energy on a trace; those with less count less


class Plane(NamedTuple):
    time: float  # s, under the middle of the gathers
    velocity: float  # m/s
    sine: float  # of its dip

    def arrivals(self, gathers: Gathers) -> np.ndarray:
        """`[gather, channel]`, s."""
        vertical = self.time + 2 * self.sine * (gathers.midpoints.real - gathers.positions.mean()) / self.velocity
        return np.asarray(np.hypot(vertical, gathers.offsets * np.sqrt(1 - self.sine**2) / self.velocity))


def _like_the_earth(primaries: Gathers, scene: Scene, times: list[float]) -> list[Plane]:
    """With the stacking velocity and the dip of the reflections around each time."""
    backend, dt, period = primaries.backend, primaries.dt, scene.period
    line = primaries.by_subline()[0]
    gather = line.select(line.fullest(1))
    panel = semblance(backend, gather.traces[0], gather.offsets[0], dt, period)
    velocities = picked(panel, dt, period, float(scene.under_shots(gather)[0]), scene.velocity)
    section = line.at_offsets(gather.offsets[gather.live][np.argsort(gather.distances[gather.live])[:1]])
    planes, half, length = list[Plane](), round(SCANNED_PERIODS * period / dt), float(np.ptp(line.midpoints.real))
    for time in times:
        trials = [Plane(time, float(np.interp(time, gather.time, velocities)), sine) for sine in SCANNED_SINES]
        starts = np.stack([trial.arrivals(section) for trial in trials]) / dt - half
        traces = backend.xp.broadcast_to(section.traces, (len(trials), *section.traces.shape))
        power = backend.download((backend.warp(traces, 0.0, starts, 2 * half).sum(axis=1) ** 2).sum(axis=(1, 2)))
        best = trials[int(power.argmax()) if len(line) > 1 else len(trials) // 2]
        drift = min(DRIFT * period * best.velocity / (2 * length), DIP_SINE)
        planes.append(best._replace(sine=best.sine + drift * (-1) ** len(planes)))
    return planes


def audit_events(gathers: Gathers, primaries: Array, scene: Scene) -> list[Array]:
    """Volumes like the traces, each with one reflection that runs along the line; as many as there is room for.

    They run parallel to the sea floor, dip each way, and run nearly parallel to the `primaries`, which the run left.
    """
    floor, weight = float(scene.under_shots(gathers).mean()), scene.fit_weight(gathers)
    times = [2 * floor + delay for delay in clear_delays(gathers, scene, PLACES)]
    planes = [
        Plane(time, scene.velocity + gradient * (time - floor) / scene.period, sine)
        for time, gradient, sine in zip(times, GRADIENTS, (0.0, DIP_SINE, -DIP_SINE))
    ]
    if later := times[len(planes) :]:
        planes += _like_the_earth(gathers.holding(primaries), scene, later)
    arrivals = [plane.arrivals(gathers) for plane in planes]
    arrivals[:1] = [time + scene.floor.at(gathers.midpoints) - floor for time in arrivals[:1]]
    return [STRENGTH * event for event in events_at(gathers, scene.passband, weight, arrivals)]


def shares_kept(backend: Backend, events: list[Array], removed_more: Array) -> list[float]:
    """Of each event that lies in these `[trace, time]`: from what was removed with them, less what was without."""
    sums = backend.xp.stack([(event * other).sum(axis=1) for event in events for other in (event, removed_more)])
    shares = []
    for energy, taken in backend.download(sums).astype(float).reshape(len(events), 2, -1):
        if np.count_nonzero(energy) >= FEWEST_TRACES:
            weight = 1 / (energy + FAINT * energy.mean())  # or the strongest few traces would decide
            shares.append(1 - float(weight @ taken / (weight @ energy)))
    return shares
