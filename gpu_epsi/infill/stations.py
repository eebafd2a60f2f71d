"""Fill the stations at which nothing was recorded.

Offsets with no trace at all, such as the near gap, or with none nearby, come from the neighbouring offsets of the same
midpoint. Trial velocities are blended by how well each fits locally.
"""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.fft

from gpu_epsi.backends.interface import Array
from gpu_epsi.infill.along_offset import fill_offsets
from gpu_epsi.infill.holes import VELOCITIES, fit_weights
from gpu_epsi.infill.moveout import filtered, wavelet_shaping
from gpu_epsi.operators.volumes import box_mean
from gpu_epsi.wavefield.line import WATER_VELOCITY, Patch, Stations, at_midpoints
from gpu_epsi.wavefield.upgoing import Held, Source

Shaping = Callable[[Array], Array]
SCANNED_OFFSETS = 5
STRANDED = 2  # stations by which another offset must be nearer than a trace's own
VELOCITY_WINDOW = (7, 0.036)  # midpoints and seconds over which a velocity must fit


def _deconvolution(line: Stations, source: Source | None) -> tuple[Shaping, Shaping]:
    """Take the wavelet out, and put it back."""
    if source is None or not source.wavelet.any():
        return (lambda traces: traces,) * 2
    padded = scipy.fft.next_fast_len(line.data.shape[2] + 2 * len(source.wavelet), real=True)
    spectrum = wavelet_shaping(source, padded)
    return (
        lambda traces: filtered(line.backend, traces, 1 / spectrum, padded),
        lambda traces: filtered(line.backend, traces, spectrum, padded),
    )


def _shares(line: Stations, sources: list[int], target: int, steer: bool) -> dict[int, float]:
    """The nearest source to each side. One with the same midpoints is worth one station more of moveout.

    Without a scan the two sides' events miss each other, and a sparse section would be smeared. So one is taken.
    """
    sides = [source for source in sources if source < target], [source for source in sources if source > target]
    chosen = [
        min(side, key=lambda near: abs(near - target) + 1.5 * (not line.shares_midpoints(near, target)))
        for side in (sides if steer else [sources])
        if side
    ]
    nearness = 1 / np.abs(np.subtract(chosen, target))
    return dict(zip(chosen, (nearness / nearness.sum()).tolist()))


def _extrapolated(line: Stations, targets: list[int], sections: dict[int, Array], steer: bool) -> list[Array]:
    """The section of each target offset, from those of other offsets, with one scan of velocities."""
    backend, sources = line.backend, list(sections)
    window = VELOCITY_WINDOW[0], 2 * round(VELOCITY_WINDOW[1] / line.dt / 2) + 1

    def mover(source: int, target: int) -> Callable[[float], Array]:
        traces = at_midpoints(backend, sections[source], source, target, len(line.section(line.known, target)))
        return lambda velocity: backend.warp(traces, line.moveout(source, velocity) - line.moveout(target, velocity))

    movers = [mover(source, targets[0]) for source in sources]

    def mismatch(velocity: float) -> Array:
        first, *others = (move(velocity) for move in movers)
        return box_mean(backend, sum(((other - first) ** 2 for other in others), 0 * first), *window)

    velocities = VELOCITIES.tolist() if steer and len(sources) > 1 else [WATER_VELOCITY]
    weights = fit_weights(backend, backend.map(mismatch, velocities))

    def section(target: int) -> Array:
        count = len(line.section(line.known, target))
        moves = [(share, mover(source, target)) for source, share in _shares(line, sources, target, steer).items()]
        local = (at_midpoints(backend, w, targets[0], target, count) for w in weights)

        def moved(velocity: float) -> Array:
            traces = [move(velocity) if share == 1 else share * move(velocity) for share, move in moves]
            return sum(traces[1:], traces[0])

        return sum(weight * moved(velocity) for weight, velocity in zip(local, velocities))

    return backend.map(section, targets)


def _across(
    line: Stations, run: np.ndarray, sources: list[int], steer: bool, wavelet: Source | None
) -> list[tuple[int, Array]]:
    """Near zero offset events are flat, so one scan of velocities serves the whole gap. Elsewhere each has its own."""
    without_wavelet, with_wavelet = _deconvolution(line, wavelet)
    sections = {source: without_wavelet(line.section(line.data, source)) for source in sources}
    scans = [run] if run[0] == 0 else run[:, None]
    moved = [section for scan in scans for section in _extrapolated(line, scan.tolist(), sections, steer)]
    return list(zip(run.tolist(), line.backend.map(with_wavelet, moved)))


def _present(line: Stations) -> np.ndarray:
    return np.array([line.section(line.known, offset).any() for offset in range(line.reach + 1)])


def _nearest(present: np.ndarray, run: np.ndarray) -> list[int]:
    return sorted(np.flatnonzero(present).tolist(), key=lambda offset: abs(offset - run.mean()))[:SCANNED_OFFSETS]


def _runs(offsets: np.ndarray) -> list[np.ndarray]:
    return np.split(offsets, np.flatnonzero(np.diff(offsets) > 1) + 1) if len(offsets) else []


def _distances(line: Stations) -> np.ndarray:
    """`[offset, twice the midpoint]`: stations to the nearest known trace of the same offset."""
    halves = np.arange(2 * len(line.section(line.known, 0)) - 1)
    out = np.full((line.reach + 1, len(halves)), np.inf)
    for offset, row in enumerate(out):
        if len(known := 2 * np.flatnonzero(line.section(line.known, offset)) + offset):
            after = np.searchsorted(known, halves).clip(0, len(known) - 1)
            row[:] = np.minimum(np.abs(known[after] - halves), np.abs(known[np.maximum(after - 1, 0)] - halves)) / 2
    return out


def _shot_interval(distances: np.ndarray) -> float:
    """In stations, on the fullest section. A line that came as an array has no headers to say it."""
    known = distances == 0
    intervals = np.diff(np.flatnonzero(known[known.sum(axis=1).argmax()])) / 2
    return float(np.median(intervals)) if len(intervals) else 1.0


def _refill_stranded(line: Stations, present: np.ndarray, steer: bool, wavelet: Source | None) -> None:
    """A channel that fails for many shots is nearer to the channels beside it than to its own last trace."""
    own, offsets = _distances(line), np.arange(line.reach + 1)[:, None] / 2  # what a step moves a midpoint
    below = np.minimum.accumulate(own - offsets) + offsets
    above = np.minimum.accumulate((own + offsets)[::-1])[::-1] - offsets
    allowed = max(STRANDED, _shot_interval(own) - 1)  # coarse shots end each section early, which strands nothing
    stranded = present & (own > np.minimum(below, above) + allowed).any(axis=1)
    for run in _runs(np.flatnonzero(stranded)) if (present & ~stranded).any() else []:
        sources = _nearest(present & ~stranded, run)
        for offset, section in _across(line, run, sources, steer, wavelet):
            through = (own[sources] + np.abs(offsets[sources] - offsets[offset])).min(axis=0)
            cells = line.backend.index(np.flatnonzero((own[offset] > through)[offset::2][: len(section)]))
            line.section(line.data, offset)[cells] = section[cells]


def filled(line: Held, steer: bool = True, out: Array = None, wavelet: Source | None = None) -> Held:
    """Without `steer` this is the plain fill: linear interpolation, and moveout at the velocity of water.

    `out` is the line's own array, if the caller has no more use for the unfilled line. A `wavelet` is taken out while
    whole offsets are moved.
    """
    line = line.holding(line.data.copy() if out is None else out)
    present = _present(line)
    partial = [offset for offset in np.flatnonzero(present).tolist() if not line.section(line.known, offset).all()]
    fill_offsets(line, partial, steer)
    if partial:
        _refill_stranded(line, present, steer, wavelet)
    for run in _runs(np.flatnonzero(~present)):
        for offset, section in _across(line, run, _nearest(present, run), steer, wavelet):
            line.section(line.data, offset)[...] = section
    other_side = (line.offsets < 0) & line.spread & ~line.known
    line.copy_cells(line.cells[other_side], line.mirrored(line.cells)[other_side])
    return line


def gap_of(line: Stations, sections: Iterable[tuple[int, Array]]) -> Patch:
    """The near gap, from its section at each offset from zero."""
    places = np.zeros(line.known.shape, int)
    places[line.gap] = np.arange(line.gap.sum())
    traces = line.backend.zeros((int(line.gap.sum()), line.data.shape[2]))
    for offset, section in sections:
        for side in (offset, -offset):
            traces[line.backend.index(line.section(places, side))] = section
    return Patch(line.gap, traces)


def refilled_gap(line: Stations, source: Source) -> Patch:
    """The near gap of a filled line, moved inward with the wavelet taken out."""
    present = _present(line)
    run = np.arange(present.argmax())
    return gap_of(line, _across(line, run, _nearest(present, run), True, source))
