"""What each trace's header says of its samples: their interval, and their weighting factor."""

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.findings import Finding, Kind

LARGEST_WEIGHT = 100  # single precision holds no smaller power of two with room to spare
LONGEST_STATED = 0.032767  # s that two bytes can hold


def check_intervals(intervals: np.ndarray, live: np.ndarray, dt: float, name: str) -> list[Finding]:
    """`intervals` are in microseconds, and not positive where a header states none."""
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
    return [Finding(Kind.ODD_INTERVALS, (int(odd.sum()),))]


def weighting(exponents: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, list[Finding]]:
    """Each trace's factor, 2^-N over that of the typical trace. `levels` are their peaks, and zero if not seismic.

    Writers leave the field as it was after applying it, or keep other things there, so the samples must bear it out.
    """
    live, none = levels > 0, np.ones(len(levels))
    if not live.any() or not np.ptp(exponents[live].astype(int)):
        return none, []
    relative = (exponents - np.round(np.median(exponents[live]))) * live
    jumps = [np.abs(np.diff(np.log2(levels[live]) - shift)).sum() for shift in (relative[live], 0)]
    if np.abs(relative).max() > LARGEST_WEIGHT or jumps[0] >= jumps[1]:
        return none, [Finding(Kind.WEIGHTS_IGNORED)]
    return 2.0**-relative, []
