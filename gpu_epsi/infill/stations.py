"""Fill the stations at which nothing was recorded.

Offsets with no trace at all, such as the near gap, come from the neighbouring offsets of the same midpoint. Trial
velocities are blended by how well each fits locally.
"""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.fft

from gpu_epsi.backends.interface import Array
from gpu_epsi.infill.along_offset import fill_offsets
from gpu_epsi.infill.moveout import filtered, wavelet_shaping
from gpu_epsi.operators.volumes import box_mean
from gpu_epsi.wavefield.line import WATER_VELOCITY, Patch, Stations, at_midpoints
from gpu_epsi.wavefield.upgoing import Held, Source

Shaping = Callable[[Array], Array]
VELOCITIES = np.linspace(1450.0**-2, 3000.0**-2, 14) ** -0.5  # even steps in moveout
SCANNED_OFFSETS = 5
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


def _extrapolated(
    line: Stations, targets: list[int], sources: list[int], steer: bool, wavelet: Source | None
) -> list[tuple[int, Array]]:
    backend, (without_wavelet, with_wavelet) = line.backend, _deconvolution(line, wavelet)
    sections = {source: without_wavelet(line.section(line.data, source)) for source in sources}
    window = VELOCITY_WINDOW[0], 2 * round(VELOCITY_WINDOW[1] / line.dt / 2) + 1

    def mover(source: int, target: int) -> Callable[[float], Array]:
        traces = at_midpoints(backend, sections[source], source, target, len(line.section(line.known, target)))
        return lambda velocity: backend.warp(traces, line.moveout(source, velocity) - line.moveout(target, velocity))

    movers = [mover(source, targets[0]) for source in sources]

    def mismatch(velocity: float) -> Array:
        first, *others = (move(velocity) for move in movers)
        return box_mean(backend, sum(((other - first) ** 2 for other in others), 0 * first), *window)

    velocities = VELOCITIES.tolist() if steer and len(sources) > 1 else [WATER_VELOCITY]
    weights = backend.xp.stack(backend.map(mismatch, velocities))
    weights = backend.xp.maximum(weights, 1e-9 * weights.max() + 1e-30)
    weights = (weights.min(axis=0) / weights) ** 2
    weights /= weights.sum(axis=0)

    def section(target: int) -> tuple[int, Array]:
        count = len(line.section(line.known, target))
        # An offset of the same parity has the same midpoints, which is worth one station more of moveout.
        source = min(sources, key=lambda near: abs(near - target) + 1.5 * (not line.shares_midpoints(near, target)))
        local, move = (at_midpoints(backend, w, targets[0], target, count) for w in weights), mover(source, target)
        return target, with_wavelet(sum(weight * move(velocity) for weight, velocity in zip(local, velocities)))

    return backend.map(section, targets)


def _present(line: Stations) -> np.ndarray:
    return np.array([line.section(line.known, offset).any() for offset in range(line.reach + 1)])


def _nearest(present: np.ndarray, run: np.ndarray) -> list[int]:
    return sorted(np.flatnonzero(present).tolist(), key=lambda offset: abs(offset - run.mean()))[:SCANNED_OFFSETS]


def filled(line: Held, steer: bool = True, out: Array = None, wavelet: Source | None = None) -> Held:
    """Without `steer` this is the plain fill: linear interpolation, and moveout at the velocity of water.

    `out` is the line's own array, if the caller has no more use for the unfilled line. A `wavelet` is taken out while
    whole offsets are moved.
    """
    line = line.holding(line.data.copy() if out is None else out)
    present = _present(line)
    partial = [offset for offset in np.flatnonzero(present).tolist() if not line.section(line.known, offset).all()]
    fill_offsets(line, partial, steer)
    empty = np.flatnonzero(~present)
    for run in np.split(empty, np.flatnonzero(np.diff(empty) > 1) + 1) if len(empty) else []:
        for offset, section in _extrapolated(line, run.tolist(), _nearest(present, run), steer, wavelet):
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
    return gap_of(line, _extrapolated(line, run.tolist(), _nearest(present, run), True, source))
