"""Grid continuation. A filter on all the data changes the wavelet and leaves g alone, so a coarse, low-passed grid
has nearly the same spikes at a fraction of the cost. Lin (2015), chapter 5.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.fft

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.convolution import after
from gpu_epsi.operators.volumes import filtered, time_first, time_last
from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.prediction.epsi.robust import Stage
from gpu_epsi.prediction.epsi.traits import Traits, measure
from gpu_epsi.settings import Settings
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.scene import WATER_VELOCITY
from gpu_epsi.wavefield.square import Square

UNALIASED = 0.9  # of velocity / spacing: steep waves alias first, but carry little
FEWEST_STATIONS = 16
SMEARED = 0.8  # of its l1 norm is kept of an interpolated g, whose spikes have spread
FINE_SHARE = 0.25  # of the budget goes to the full grid


def _cutoff(square: Square, factor: int) -> float:
    return UNALIASED * WATER_VELOCITY / (factor * square.step)


def coarse_factors(square: Square, traits: Traits) -> list[int]:
    """Coarsest first. A level must keep enough stations, and reach nearly to the dominant frequency."""
    dominant = 1 / (traits.period * square.dt)
    return [f for f in (8, 4, 2) if square.reach >= FEWEST_STATIONS * f and _cutoff(square, f) >= 0.8 * dominant]


def _coarse(square: Square, traits: Traits, factor: int) -> tuple[Square, Traits]:
    backend, samples, stations = square.backend, len(square.cube), square.every(factor)
    padded = scipy.fft.next_fast_len(samples + samples // 8, real=True)
    rise = np.clip((np.fft.rfftfreq(padded, square.dt) / _cutoff(square, factor) - 0.7) / 0.6, 0, 1)
    traces = time_last(backend, backend.xp.ascontiguousarray(square.cube[:, stations[0], stations[1]]))
    cube = time_first(backend, filtered(backend, traces, np.cos(np.pi / 2 * rise) ** 2, padded))
    known = square.known if square.known[stations].sum() >= FEWEST_STATIONS else square.spread
    arrays = {name: getattr(square, name)[stations] for name in ("midpoints", "taper", "floor")}
    offsets = square.offsets[stations] // factor
    coarse = replace(square, cube=cube, step=square.step * factor, offsets=offsets, known=known[stations], **arrays)
    first = np.where(coarse.spread, traits.first[stations], samples)
    return coarse, replace(measure(coarse, Settings()), first=first, noise=traits.noise)


def _on_finer_grid(response: Array, coarse: Square, fine: Square) -> Array:
    """Along each offset, and between them by the water's moveout. A product sums over stations, so g halves."""
    backend, rows = fine.backend, time_last(fine.backend, response).reshape(-1, len(response))
    source = np.trunc(fine.offsets / 2).astype(int).clip(coarse.offsets.min(), coarse.offsets.max())
    neighbours, share = np.zeros((2, *source.shape), int), np.zeros(source.shape)
    for offset in np.unique(source).tolist():
        cells, own = np.flatnonzero(coarse.offsets == offset), source == offset
        place = np.interp(fine.midpoints[own], coarse.midpoints.ravel()[cells], np.arange(len(cells)))
        neighbours[:, own], share[own] = cells[np.stack([np.floor(place), np.ceil(place)]).astype(int)], place % 1
    squares = ((2 * source) ** 2 - fine.offsets**2) * (fine.step / (WATER_VELOCITY * fine.dt)) ** 2
    out = backend.zeros(fine.cube.shape)

    def interpolate(shots: slice) -> None:
        weight = backend.upload(share[shots, :, None] / 2)
        traces = (
            rows[backend.index(neighbours[0, shots])] * (0.5 - weight)
            + rows[backend.index(neighbours[1, shots])] * weight
        )
        out[:, shots] = time_first(backend, backend.warp(traces, squares[shots]))

    backend.for_each(backend.batches(len(share), 4 * out[:, 0].size), interpolate)
    return out


def continue_from(coarse: Inversion | None, fine: Inversion) -> None:
    """From any coarser grid of the same square."""
    if not coarse:
        return
    backend, response, square = fine.backend, coarse.model, coarse.square
    while (factor := round(square.step / fine.square.step) // 2) >= 1:
        finer = _coarse(fine.square, fine.traits, factor)[0] if factor > 1 else fine.square
        response, square = _on_finer_grid(response, square, finer), finer
    fine.start_from(after(backend, response, backend.index(fine.traits.first)), SMEARED)


def coarse_lassos(square: Square, traits: Traits, job: Job, budget: int) -> Iterator[Inversion]:
    """After each Lasso on each coarse grid. They leave a share of the `budget` of gradient steps to the full one."""
    factors = coarse_factors(square, traits)
    steps, previous = (budget - fine_steps(budget)) // max(len(factors), 1), None
    for factor in factors if steps else ():
        inversion = Inversion(*_coarse(square, traits, factor), job)
        inversion.is_low_passed = True
        continue_from(previous, inversion)
        previous, stage = inversion, Stage(inversion, f"grid 1:{factor}", steps)
        yield from stage.lassos(steps)


def fine_steps(budget: int) -> int:
    return max(1, round(FINE_SHARE * budget))
