"""What each trace's header says of its samples: their interval, and the factors that scale them."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.findings import Finding, Kind

LARGEST_WEIGHT = 100  # single precision holds no smaller power of two with room to spare
LONGEST_STATED = 0.065535  # s that two bytes can hold
ROUND = 50  # microseconds; a long interval is a multiple of it, and a short one's negative is not


def stated_intervals(intervals: np.ndarray) -> np.ndarray:
    """Zero where there is none. The field is unsigned, but some writers leave -1 there, or the interval's negative."""
    return np.where(
        (intervals < 0) | ((intervals > 32767) & (intervals < 65536) & (intervals % ROUND != 0)), 0, intervals
    )


def check_intervals(intervals: np.ndarray, live: np.ndarray, dt: float, name: str) -> list[Finding]:
    """`intervals` are in microseconds, as the headers hold them."""
    intervals = stated_intervals(intervals)
    traces = np.flatnonzero(live & (intervals > 0))
    stated = intervals[traces]
    odd = np.abs(stated - 1e6 * dt) > 1
    if not odd.any() or dt > LONGEST_STATED:
        return []
    # Three in a row were recorded at a rate of their own. Fewer are errors in their headers.
    for first in traces[:-2][odd[:-2] & (stated[:-2] == stated[1:-1]) & (stated[:-2] == stated[2:])][:1]:
        raise EpsiError(
            f"The sample interval changes within {name}: {odd.sum()} traces, from trace {first + 1}, state "
            f"{intervals[first]:g} microseconds and the rest {1e6 * dt:g}. Resample them to one interval; or if only "
            "their headers are wrong, give --dt."
        )
    return [Finding(Kind.ODD_INTERVALS, (int(odd.sum()), float(stated[odd][0]), 1e6 * dt))]


class Gains(NamedTuple):
    """For each trace; one where the headers state none, or the samples do not bear it out."""

    weight: np.ndarray  # 2^-N
    transduction: np.ndarray  # over that of the typical trace
    relative: np.ndarray  # both, over those of the typical trace
    doubts: list[Finding]

    @classmethod
    def none(cls, traces: int) -> "Gains":
        ones = np.ones(traces)
        return cls(ones, ones, ones, [])


def _roughness(octaves: np.ndarray) -> float:
    return float(np.abs(np.diff(octaves)).sum())


def stated_gains(headers: np.ndarray, levels: np.ndarray) -> Gains:
    """`levels` are the traces' peaks, and zero if they are not seismic.

    Writers leave these fields as they were after applying them, or keep other things there. So they count only if
    they make the traces more alike.
    """
    if not (live := levels > 0).any():
        return Gains.none(len(levels))
    constants = headers["transduction"].astype(float)
    constants = np.where(live & (constants != 0), constants, np.median(constants[live]) or 1.0)
    stated = [-headers["weight"].astype(float), np.log2(np.abs(constants))]
    shifts = [(octaves - np.quantile(octaves[live], 0.5, method="lower")) * live for octaves in stated]
    options = [(False, False), (True, False), (False, True), (True, True)]
    trials = {option: np.dot(option, shifts) for option in options}
    possible = [option for option in options if np.abs(trials[option]).max() <= LARGEST_WEIGHT]
    best = min(possible, key=lambda option: _roughness(np.log2(levels[live]) + trials[option][live]))
    weighted, transduced = (used or not shift.any() for used, shift in zip(best, shifts))
    weight = 2.0 ** np.where((stated[0] >= -LARGEST_WEIGHT) & (stated[0] <= 0) & weighted, stated[0], 0)
    doubts = [] if weighted else [Finding(Kind.WEIGHTS_IGNORED)]
    return Gains(weight, 2.0 ** (shifts[1] * transduced), 2.0 ** trials[best], doubts)
