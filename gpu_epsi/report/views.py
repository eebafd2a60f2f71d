"""Gathers and sections, before and after, under one gain."""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from gpu_epsi.backends.selection import host_backend
from gpu_epsi.operators.semblance import STRETCH, Moveout, picked, semblance
from gpu_epsi.report.figures import Along
from gpu_epsi.report.sampling import Sampler
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.wavefield.measures import evenly, fullest

SHOTS, COLUMNS, STACK_COLUMNS, STACK_FOLD = 2, 480, 240, 32
ABOVE_THE_FLOOR = 0.6  # of its time; earlier samples hold only the direct wave
PICKED_MIDPOINTS, PICKED_TRACES = 5, 96


class View(NamedTuple):
    title: str
    label: str
    span: tuple[float, float]
    before: np.ndarray  # [trace, time], from time zero, with the gain
    after: np.ndarray
    periods: float  # dominant ones that the traces last, each of which needs a few pixels


class PickedMidpoint(NamedTuple):
    """A midpoint gather, and the stacking velocities picked on it."""

    place: float  # as `Midpoints.bins`
    gather: Geometry
    velocity: np.ndarray  # [time], picked from the primaries


def _gained(sampler: Sampler, title: str, label: str, span: tuple[float, float], pair: np.ndarray) -> View:
    before, after = pair * sampler.gain(pair[0])
    return View(title, label, span, before, after, pair.shape[2] * sampler.dt / sampler.period)


def _columns(sampler: Sampler, chosen: Geometry, place: np.ndarray, step: float) -> np.ndarray:
    """Traces side by side at their `place`, with holes left blank."""
    column = np.round((place - place.min()) / max(step, np.ptp(place) / COLUMNS) + 0.01).astype(int)
    column, first = np.unique(column, return_index=True)
    traces = sampler.read(chosen.select(first))
    out = np.zeros((2, column[-1] + 1, traces.shape[2]), np.float32)
    out[:, column] = traces
    return out


def _name(geometry: Geometry, shot: float) -> str:
    place = float(Along.of(geometry).at(shot))
    return f"Gather {place:.0f}" if geometry.flat else f"Shot at {place:.0f} m"


def shot_views(sampler: Sampler) -> list[View]:
    geometry, views = sampler.geometry, []
    shots, fold = np.unique(geometry.shot, return_counts=True)
    for shot in shots[fullest(fold, SHOTS)]:
        gather = geometry.select(geometry.shot == shot)
        place, label, span = gather.offset, "Offset (m)", (gather.signed_distance.min(), gather.signed_distance.max())
        if geometry.abreast:
            streamer, channel = gather.layout["streamer"].astype(int), place - place.min()
            place, label, span = (
                streamer * (channel.max() + 1) + channel,
                "Streamer, from starboard",
                (streamer.min() + 0.5, streamer.max() + 1.5),
            )
        step = float(np.median(np.diff(np.unique(place)))) if np.ptp(place) else 1.0
        views.append(_gained(sampler, _name(geometry, shot), label, span, _columns(sampler, gather, place, step)))
    return views


def near_offset_view(sampler: Sampler) -> View:
    near, along = sampler.near, Along.of(sampler.geometry)
    columns = _columns(sampler, near, near.shot, near.shot_step)
    return _gained(sampler, "Near-offset section", along.label, along.span(near.shot), columns)


class Midpoints:
    """The midpoint gathers of the innermost streamer, each as wide as the step between shots."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, line = sampler, sampler.geometry.select(sampler.geometry.sublines[0])
        self._width = 1 if line.flat else max(1, round(line.shot_step))
        bins = line.shot if line.flat else (line.shot + line.receiver) // (2 * self._width)
        order = np.lexsort((line.distance, bins))
        self._line, (self.bins, self._starts, self._fold) = (
            line.select(order),
            np.unique(bins[order], return_index=True, return_counts=True),
        )
        self.picked = [self._pick(index) for index in fullest(self._fold, PICKED_MIDPOINTS)]

    def reading(self, sampler: Sampler) -> "Midpoints":
        """The same gathers and velocities, for other traces."""
        other = copy(self)
        other._sampler = sampler
        return other

    def gather(self, index: int, most: int) -> Geometry:
        return self._line.select(self._starts[index] + evenly(self._fold[index], most))

    def semblances(self, gather: Geometry, which: slice = slice(None)) -> list[np.ndarray]:
        sampler = self._sampler
        return [
            semblance(host_backend(), part, gather.distance, sampler.dt, sampler.period)
            for part in sampler.read(gather)[which]
        ]

    def _pick(self, index: int) -> PickedMidpoint:
        sampler, gather = self._sampler, self.gather(index, PICKED_TRACES)
        panel, floor = self.semblances(gather, slice(1, 2))[0], float(np.median(sampler.floor(gather)))
        return PickedMidpoint(
            float(self.bins[index]), gather, picked(panel, sampler.dt, sampler.period, floor, sampler.water_velocity)
        )

    def _flattened(self, gather: Geometry, place: float, velocity: float | None) -> np.ndarray:
        places, picks = [own.place for own in self.picked], np.array([own.velocity for own in self.picked])
        shares = np.array([np.interp(place, places, row) for row in np.eye(len(places))])
        velocities = np.full(picks.shape[1], velocity) if velocity else shares @ picks
        sampler = self._sampler
        flat = Moveout(host_backend(), gather.distance, velocities, sampler.dt).flattened(sampler.read(gather))
        return np.asarray(
            flat * (sampler.dt * np.arange(len(velocities)) > ABOVE_THE_FLOOR * sampler.floor(gather).min())
        )

    def stack(self, velocity: float | None) -> View:
        """Of a single gather, its traces after moveout."""
        sampler, how = self._sampler, f"at {velocity:g} m/s" if velocity else "with velocities from the primaries"
        if len(self.bins) == 1:
            gather = self.gather(0, COLUMNS)
            span = gather.distance.min(), gather.distance.max()
            return _gained(
                sampler, f"Moveout for a stack {how}", "Offset (m)", span, self._flattened(gather, 0, velocity)
            )
        columns = []
        for index in evenly(len(self.bins), STACK_COLUMNS):
            flat = self._flattened(self.gather(index, STACK_FOLD), self.bins[index], velocity)
            live = uniform_filter1d(
                (flat[0] != 0).sum(axis=0).astype(float), round(STRETCH * sampler.period / sampler.dt) + 1
            )
            columns.append(flat.sum(axis=1) / np.maximum(live, 1))
        along = Along.of(sampler.geometry)
        span = along.span(self._width * self.bins)
        return _gained(sampler, f"Stack {how}", along.label, span, np.stack(columns, axis=1))
