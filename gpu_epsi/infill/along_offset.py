"""Missing shots and dead traces, from neighbours at the same offset: trial dips, blended by how well each fits."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.volumes import box_mean
from gpu_epsi.wavefield.line import Stations

DIP_WINDOW = (3, 0.06)  # pairs of traces, and seconds, over which a dip must fit
STEEPEST_DIP = 0.5e-3  # s/m: about 22 degrees under water
DIP_TRIALS = 6  # to each side, at most
QUIET, HEADROOM = 1e-9, 1e4  # of a pair's peak power; and a factor that keeps the cubes of such ratios in range
BATCH_SHARE = 8  # of the back end's batch, so that the dozen arrays of a trial stay in a core's cache


class Holes(NamedTuple):
    """Traces are cells of the line. Each pair of known ones has some missing between them."""

    left: np.ndarray
    right: np.ndarray
    span: np.ndarray  # stations
    missing: np.ndarray
    pair: np.ndarray  # of each missing trace
    distance: np.ndarray  # from the left of its pair

    @classmethod
    def of(cls, cells: np.ndarray, known: np.ndarray) -> "Holes":
        """In one section. The end pairs come twice, so that a window there does not reach another section's."""
        have = np.flatnonzero(known)
        inside = have[0] + np.flatnonzero(~known[have[0] : have[-1]])
        holes, pair = np.unique(np.searchsorted(have, inside) - 1, return_inverse=True)
        holes = np.r_[holes[:1], holes, holes[-1:]]
        left, right = have[holes], have[holes + 1]
        return cls(cells[left], cells[right], right - left, cells[inside], pair + 1, inside - left[pair + 1])

    @classmethod
    def joined(cls, parts: list["Holes"]) -> "Holes":
        starts = np.cumsum([0] + [len(part.span) for part in parts])
        return cls(*map(np.concatenate, zip(*(p._replace(pair=p.pair + start) for p, start in zip(parts, starts)))))


def _interpolated(line: Stations, holes: Holes, trials: int) -> Array:
    backend, steepest, span = line.backend, STEEPEST_DIP * line.dx / line.dt, holes.span
    left, right, pair = line.rows[backend.index(holes.left)], line.rows[backend.index(holes.right)], holes.pair
    share, pairs = backend.upload((holes.distance / span[pair])[:, None]), backend.index(pair)
    midway = bool(trials and (2 * holes.distance == span[pair]).all())  # then each trial's traces are at hand already
    near, far = (left, right) if midway else (left[pairs] * (1 - share), right[pairs] * share)
    if not trials:
        return near + far
    quiet = QUIET * (left * left + right * right).max(axis=1)[:, None] + 1e-30
    window = DIP_WINDOW[0], 2 * round(DIP_WINDOW[1] / line.dt / 2) + 1
    blend, total = backend.zeros((len(span if midway else pair), left.shape[1])), backend.zeros(left.shape)
    for dip in (np.arange(-trials, trials + 1) * steepest / trials).tolist():
        trial, other = backend.warp(left, shift=-dip * span / 2), backend.warp(right, shift=dip * span / 2)
        mismatch = trial - other
        mismatch *= mismatch
        ratio = box_mean(backend, mismatch, *window)
        ratio += quiet
        ratio = quiet * (HEADROOM / (1 + 2 * abs(dip) / steepest)) / ratio  # prefers a gentle dip to its alias
        weight = ratio * ratio
        weight *= ratio
        total += weight
        if not midway:
            trial = backend.warp(near, shift=-dip * holes.distance)
            other, weight = backend.warp(far, shift=dip * (span[pair] - holes.distance)), weight[pairs]
        trial += other
        trial *= weight
        blend += trial
    total += 1e-30
    return (blend / (2 * total))[pairs] if midway else blend / total[pairs]


def fill_offsets(line: Stations, offsets: list[int], steer: bool) -> None:
    """In the line's own array. Beyond the ends of a section, its last trace is repeated."""
    backend, cells, ends = line.backend, line.cells, []
    batches: dict[int, list[list[Holes]]] = {}
    for offset in offsets:
        own, known = line.section(cells, offset), line.section(line.known, offset)
        nearest = own[np.arange(len(own)).clip(*np.flatnonzero(known)[[0, -1]])]
        ends.append(np.stack([own, nearest])[:, own != nearest])
        if len((holes := Holes.of(own, known)).missing):
            dips = STEEPEST_DIP * line.dx / line.dt * np.median(holes.span[1:-1])
            alike = batches.setdefault(min(DIP_TRIALS, int(np.ceil(dips))) * steer, [[]])
            if sum(len(part.missing) for part in alike[-1]) * line.data.shape[2] > backend.batch_elements / BATCH_SHARE:
                alike.append([])
            alike[-1].append(holes)

    def fill(task: tuple[int, Holes]) -> None:
        line.rows[backend.index(task[1].missing)] = _interpolated(line, task[1], task[0])

    tasks = [(trials, Holes.joined(batch)) for trials, alike in batches.items() for batch in alike]
    order = np.random.default_rng(0).permutation(len(tasks))  # mixes long and short sections among threads
    backend.for_each([tasks[index] for index in order], fill)
    if ends:
        line.copy_cells(*np.concatenate(ends, axis=1))
