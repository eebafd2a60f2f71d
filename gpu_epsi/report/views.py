"""The few traces that a report shows, read from the input and the output whatever the size of the line."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft

from gpu_epsi.backends.selection import host_backend
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.wavefield.measures import evenly

Readers = tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray]]  # before and after
SHOTS, COLUMNS, STACK_FOLD = 3, 400, 16
STRETCH = 1.5  # samples that moveout stretches by more are left out of the stack


class View(NamedTuple):
    title: str
    label: str
    span: tuple[float, float]
    start: float  # the time of the first sample
    before: np.ndarray
    after: np.ndarray


def _columns(
    chosen: Geometry, place: np.ndarray, unit: float, readers: Readers, title: str, label: str, step: int = 1
) -> View:
    """Traces side by side at the whole-number `place`, with holes left blank."""
    step = max(step, -(-int(np.ptp(place)) // COLUMNS))
    column, first = np.unique((place - place.min()) // step, return_index=True)
    panels = []
    for read in readers:
        traces = read(chosen.trace[first])
        panels.append(np.zeros((column[-1] + 1, traces.shape[1])))
        panels[-1][column] = traces
    return View(title, label, (unit * place.min(), unit * place.max()), float(chosen.delay[0]), *panels)


def shot_views(geometry: Geometry, readers: Readers) -> list[View]:
    shots, fold = np.unique(geometry.shot, return_counts=True)
    full, views = shots[fold >= 0.8 * fold.max()], []
    for shot in full[evenly(len(full), SHOTS)]:
        gather = geometry.select(geometry.shot == shot)
        title = f"Gather {shot + 1}" if geometry.flat else f"Shot at {shot * geometry.dx:.0f} m"
        views.append(_columns(gather, gather.offset, geometry.dx, readers, title, "Offset (m)"))
    return views


def near_offset_view(geometry: Geometry, readers: Readers) -> View:
    near = geometry.select(np.isin(geometry.trace, geometry.nearest_traces))
    unit, label = (1.0, "Gather") if geometry.flat else (geometry.dx, "Shot position (m)")
    return _columns(near, near.shot, unit, readers, "Near-offset section", label, max(1, int(geometry.shot_step)))


def stack_view(geometry: Geometry, readers: Readers, dt: float, velocity: float) -> View:
    midpoint = geometry.shot if geometry.flat else (geometry.shot + geometry.receiver) // 2
    bins = np.unique(midpoint)
    order = np.lexsort((geometry.distance, midpoint))
    bins = bins[evenly(len(bins), COLUMNS)]
    sorted_midpoints = midpoint[order]
    stacks = []
    for centre in bins:
        members = order[slice(*np.searchsorted(sorted_midpoints, [centre, centre + 1]))]
        members = members[evenly(min(len(members), 4 * STACK_FOLD), STACK_FOLD)]
        travel = (geometry.distance[members] / (velocity * dt)) ** 2
        start = geometry.delay[members] / dt
        traces = np.stack([read(geometry.trace[members]) for read in readers])
        samples = traces.shape[2] + max(0, int(geometry.delay.max() / dt))
        kept = np.arange(samples) ** 2 * (STRETCH**2 - 1) >= travel[:, None]
        stacks.append(
            (host_backend().warp(traces, travel, -start, samples) * kept).sum(axis=1) / np.maximum(kept.sum(axis=0), 1)
        )
    unit, label = (1.0, "Gather") if geometry.flat else (geometry.dx, "Midpoint (m)")
    return View(f"Stack at {velocity:g} m/s", label, (unit * bins[0], unit * bins[-1]), 0.0, *np.stack(stacks, axis=1))


def autocorrelation_view(view: View) -> View:
    """Multiples repeat, so they show as side lobes at the period of the water layer."""
    samples = view.before.shape[1]
    before, after = (
        scipy.fft.irfft(np.abs(scipy.fft.rfft(t, 2 * samples)) ** 2)[:, : samples // 2]
        for t in (view.before, view.after)
    )
    return view._replace(
        title="Autocorrelations",
        start=0.0,
        before=before / (before[:, :1] + 1e-300),
        after=after / (after[:, :1] + 1e-300),
    )
