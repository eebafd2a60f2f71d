"""Fill the stations at which nothing was recorded.

Missing shots and dead traces are interpolated along their offset. Offsets with no trace at all, such as the near gap,
come from the neighbouring offsets of the same midpoint. Both blend trial moveouts by how well each fits locally.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter

from gpu_epsi.backends.host import in_parallel
from gpu_epsi.backends.loops.traces import warp
from gpu_epsi.infill.moveout import wavelet_shaping
from gpu_epsi.wavefield.line import WATER_VELOCITY, Line, Patch, at_midpoints
from gpu_epsi.wavefield.upgoing import Source

Shaping = Callable[[np.ndarray], np.ndarray]
VELOCITIES = np.linspace(1450.0**-2, 3000.0**-2, 14) ** -0.5  # even steps in moveout
SCANNED_OFFSETS = 5
VELOCITY_WINDOW = (7, 0.036)  # midpoints and seconds over which a velocity must fit
DIP_WINDOW = (3, 0.06)
STEEPEST_DIP = 0.5e-3  # s/m: about 22 degrees under water
DIP_TRIALS = 6  # to each side, at most


def _weights(mismatches: Iterable[np.ndarray], window: tuple[int, float], dt: float, power: int) -> np.ndarray:
    """Each trial's share, by its inverse local mismatch to a power of two or more."""
    size = (window[0], 2 * round(window[1] / dt / 2) + 1)
    energy = np.stack([uniform_filter(mismatch, size, mismatch, mode="nearest") for mismatch in mismatches])
    np.maximum(energy, 1e-9 * energy.max() + 1e-30, out=energy)
    ratio = np.divide(energy.min(axis=0), energy, out=energy)
    weights = ratio * ratio
    for _ in range(power - 2):  # several times faster than a general power
        weights *= ratio
    weights /= weights.sum(axis=0)
    return weights


def _between(
    left: np.ndarray, right: np.ndarray, span: np.ndarray, line: Line, steer: bool
) -> Callable[..., np.ndarray]:
    """An interpolator between pairs of traces that lie `span` stations apart."""
    steepest = STEEPEST_DIP * line.dx / line.dt
    trials = min(DIP_TRIALS, int(np.ceil(steepest * np.median(span)))) if steer else 0
    dips = np.arange(-trials, trials + 1) * steepest / max(trials, 1)

    def mismatch(dip: float) -> np.ndarray:
        difference = warp(left, shift=-dip * span / 2)
        difference -= warp(right, shift=dip * span / 2)
        difference *= difference
        difference *= 1 + 2 * abs(dip) / steepest  # prefers a gentle dip to its alias
        return difference

    weights = _weights(map(mismatch, dips.tolist()), DIP_WINDOW, line.dt, 3)

    def interpolate(pair: np.ndarray, distance: np.ndarray) -> np.ndarray:
        share = (distance / span[pair]).astype(np.float32)[:, None]
        near, far = left[pair] * (1 - share), right[pair] * share
        blend = np.zeros_like(near)
        for dip, weight in zip(dips, weights):
            trial = warp(near, shift=-dip * distance)
            trial += warp(far, shift=dip * (span[pair] - distance))
            trial *= weight[pair]
            blend += trial
        return blend

    return interpolate


def _interpolate_offset(line: Line, offset: int, steer: bool) -> np.ndarray:
    section = line.section(line.data, offset)
    known = line.section(line.known, offset)
    have, missing = np.flatnonzero(known), np.flatnonzero(~known)
    section[: have[0]], section[have[-1] + 1 :] = section[have[0]], section[have[-1]]
    inside = missing[(missing > have[0]) & (missing < have[-1])]
    if len(inside):
        holes, pair = np.unique(np.searchsorted(have, inside) - 1, return_inverse=True)
        left, right = have[holes], have[holes + 1]
        section[inside] = _between(section[left], section[right], right - left, line, steer)(pair, inside - left[pair])
    return section


def _extrapolate(
    line: Line, targets: list[int], sources: list[int], steer: bool, shaping: tuple[Shaping, Shaping]
) -> Iterator[tuple[int, np.ndarray]]:
    sections = {source: shaping[0](line.section(line.data, source)) for source in sources}

    def moved(source: int, target: int, velocity: float) -> np.ndarray:
        traces = at_midpoints(sections[source], source, target, len(line.section(line.known, target)))
        return warp(traces, line.moveout(source, velocity) - line.moveout(target, velocity))

    def mismatch(velocity: float) -> np.ndarray:
        gather = np.stack([moved(source, targets[0], velocity) for source in sources])
        return ((gather[1:] - gather[0]) ** 2).sum(axis=0)

    velocities = VELOCITIES if steer and len(sources) > 1 else np.array([WATER_VELOCITY])
    weights = _weights(map(mismatch, velocities), VELOCITY_WINDOW, line.dt, 2)
    for target in targets:
        count = len(line.section(line.known, target))
        # An offset of the same parity has the same midpoints, which is worth one station more of moveout.
        source = min(sources, key=lambda near: abs(near - target) + 1.5 * (not line.shares_midpoints(near, target)))
        local = (at_midpoints(weight, targets[0], target, count) for weight in weights)
        yield target, shaping[1](np.asarray(sum(w * moved(source, target, v) for w, v in zip(local, velocities))))


def _deconvolution(source: Source, samples: int) -> tuple[Shaping, Shaping]:
    """Take the wavelet out, and put it back."""
    if not source.wavelet.any():
        return np.asarray, np.asarray
    padded = scipy.fft.next_fast_len(samples + 2 * len(source.wavelet), real=True)
    spectrum = wavelet_shaping(source, padded)

    def shaping(factor: np.ndarray) -> Shaping:
        factor = factor.astype(np.complex64)
        return lambda traces: scipy.fft.irfft(scipy.fft.rfft(traces, padded) * factor, padded)[:, :samples]

    return shaping(1 / spectrum), shaping(spectrum)


def _mirror(line: Line, offsets: Iterable[int]) -> None:
    for offset in offsets:
        missing = ~line.section(line.known, offset)
        line.section(line.data, -offset)[missing] = line.section(line.data, offset)[missing]


def _present(line: Line) -> np.ndarray:
    return np.array([line.section(line.known, offset).any() for offset in range(line.reach + 1)])


def _nearest(present: np.ndarray, run: np.ndarray) -> list[int]:
    return sorted(np.flatnonzero(present).tolist(), key=lambda offset: abs(offset - run.mean()))[:SCANNED_OFFSETS]


def filled(line: Line, steer: bool = True, out: np.ndarray | None = None) -> Line:
    """Without `steer` this is the plain fill: linear interpolation, and moveout at the velocity of water.

    `out` is the line's own array, if the caller has no more use for the unfilled line.
    """
    line = line.holding(line.data.copy() if out is None else out)
    present = _present(line)
    partial = [offset for offset in np.flatnonzero(present).tolist() if not line.section(line.known, offset).all()]
    order = np.random.default_rng(0).permutation(partial).tolist()  # mixes long and short sections among threads
    in_parallel(
        len(order), lambda start, stop: [_interpolate_offset(line, offset, steer) for offset in order[start:stop]]
    )
    _mirror(line, partial)
    empty = np.flatnonzero(~present)
    for run in np.split(empty, np.flatnonzero(np.diff(empty) > 1) + 1) if len(empty) else []:
        for offset, section in _extrapolate(
            line, run.tolist(), _nearest(present, run), steer, (np.asarray, np.asarray)
        ):
            line.section(line.data, offset)[...] = section
    _mirror(line, empty)
    return line


def gap_of(line: Line, sections: Iterable[tuple[int, np.ndarray]]) -> Patch:
    """The near gap, from its section at each offset from zero."""
    places = np.zeros(line.known.shape, int)
    places[line.gap] = np.arange(line.gap.sum())
    traces = np.empty((int(line.gap.sum()), line.data.shape[2]), np.float32)
    for offset, section in sections:
        traces[line.section(places, offset)] = traces[line.section(places, -offset)] = section
    return Patch(line.gap, traces)


def refilled_gap(line: Line, source: Source) -> Patch:
    """The near gap of a filled line, moved inward with the wavelet taken out."""
    present = _present(line)
    run, shaping = np.arange(present.argmax()), _deconvolution(source, line.data.shape[2])
    return gap_of(line, _extrapolate(line, run.tolist(), _nearest(present, run), True, shaping))
