"""Mend positions from those of the neighbouring shots and channels. A point is a complex number, x + iy."""

import bisect

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from gpu_epsi.findings import Finding, Kind
from gpu_epsi.survey.coordinates import Points, middle, misfit

FEWEST_SHOTS = 5
MOST_BAD = 0.35  # of the shots; with more out of order, their numbers do not follow the line
ROOM = 0.75  # of the usual step, for each shot that is put between two others
ASIDE, WILD = 8, 200  # steps off its neighbours' track, which no boat can swerve; and from the rest of the line
SCATTERS = 10  # times the fixes' usual error, which for a boomer's close shots is larger than a step
STEADY, STRAY = 0.15, 0.8  # groups by which a trace's source may differ from its shot's: as the same, and as usable
SMOOTHED_SHOTS = 9


def continued(wanted: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Linear interpolation, which goes on past the ends with the slope of the last few values."""
    span = min(len(known) - 1, 4)
    result = np.interp(wanted, known, values)
    for end, inner, beyond in ((0, span, wanted < known[0]), (-1, -1 - span, wanted > known[-1])):
        if known[end] != known[inner]:
            result[beyond] += (
                (wanted[beyond] - known[end]) * (values[end] - values[inner]) / (known[end] - known[inner])
            )
    return np.asarray(result)


def _longest_rise(values: np.ndarray) -> np.ndarray:
    """Which of them lie in the longest subsequence that never falls."""
    ends, last, before = list[float](), list[int](), np.full(len(values), -1)
    for index, value in enumerate(values.tolist()):
        length = bisect.bisect_right(ends, value)
        before[index] = last[length - 1] if length else -1
        ends[length : length + 1], last[length : length + 1] = [value], [index]
    kept, index = np.zeros(len(values), bool), last[-1]
    while index >= 0:
        kept[index], index = True, before[index]
    return kept


def _counted(fixes: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, complex]:
    """The numbers, or else the ranks if the boat's progress follows those better; and its step for each."""
    known = np.flatnonzero(np.isfinite(fixes))
    moves, options = np.diff(fixes[known]), []
    for count in (numbers.astype(float), np.arange(len(numbers), dtype=float)):
        step = middle(moves / np.diff(count[known]))
        options.append((np.abs(moves - step * np.diff(count[known])).sum(), count, step))
    return min(options, key=lambda option: option[0])[1:]


def _suspects(fixes: np.ndarray, count: np.ndarray, step: complex, precision: float) -> tuple[np.ndarray, np.ndarray]:
    """Fixes that cannot be right; and those that repeat another or break the order, which may be."""
    track, known = fixes / step * abs(step), np.isfinite(fixes)
    wild, odd = ~known, np.zeros(len(fixes), bool)
    aside = np.abs(track.imag[known] - median_filter(track.imag[known], 7, mode="mirror"))
    drift = track.real[known] - abs(step) * count[known]
    far = np.abs(drift - np.median(drift)) > WILD * abs(step) + 0.5 * abs(step) * np.ptp(count)
    wild[known] = (aside > max(ASIDE * abs(step), SCATTERS * np.median(aside), 3 * precision)) | (
        far & (far.sum() <= 3)
    )
    rest = np.flatnonzero(~wild)
    if abs(step) > 2 * precision and len(rest):
        _, group, size = np.unique(fixes[rest], return_inverse=True, return_counts=True)
        single = rest[size[group] == 1]
        if len(single) > 1:  # of shots that share a fix, it belongs to the one that it suits
            error = np.abs(continued(count[rest], count[single], fixes[single]) - fixes[rest])
            order = np.lexsort((error, group))
            odd[rest[order[1:][np.diff(group[order]) == 0]]] = True
        rest = rest[~odd[rest]]
        odd[rest] = ~_longest_rise(track.real[rest])
    return wild, odd


def mended_shots(fixes: np.ndarray, numbers: np.ndarray, precision: float) -> tuple[np.ndarray, np.ndarray]:
    """One fix for each shot, in the order of their `numbers`; and which of them were changed."""
    bad = ~np.isfinite(fixes)
    if (~bad).sum() < 2:
        return fixes, bad & False
    count, step = _counted(fixes, numbers)
    if step and (~bad).sum() >= FEWEST_SHOTS:
        wild, odd = _suspects(fixes, count, step, precision)
        if ((wild | odd) & ~bad).mean() <= MOST_BAD and (~(wild | odd)).sum() > 1:
            # A shot that was fired again later is out of order too, but its neighbours leave no hole for it.
            good, doubted = np.flatnonzero(~(wild | odd)), np.flatnonzero(odd)
            after = np.searchsorted(good, doubted)
            left, right = good[np.maximum(after - 1, 0)], good[np.minimum(after, len(good) - 1)]
            room = np.abs(fixes[right] - fixes[left]) >= ROOM * abs(step) * (right - left)
            taken = np.abs(fixes[doubted, None] - fixes[good]).min(axis=1) < abs(step) / 2
            bad = wild
            bad[doubted] = np.where(left == right, taken, room)
    return np.where(bad, continued(count, count[~bad], fixes[~bad]), fixes), bad


def smoothed(along: np.ndarray, numbers: np.ndarray, precision: float) -> np.ndarray:
    """The boat moves evenly, so coarse rounding can be undone. No shot moves further than the rounding allows."""
    shots, first, shot = np.unique(numbers, return_index=True, return_inverse=True)
    if len(shots) < FEWEST_SHOTS:
        return along
    left = along[first] - np.polyval(np.polyfit(shots, along[first], 1), shots)
    if np.abs(left).max() > precision:
        left = (left - uniform_filter1d(left, SMOOTHED_SHOTS, mode="nearest")).clip(-0.7 * precision, 0.7 * precision)
    return np.asarray((along[first] - left)[shot])


def by_shot(points: np.ndarray, shot: np.ndarray) -> np.ndarray:
    """The middle one of each shot's known points."""
    order = np.lexsort((points.imag, points.real, shot))  # NaN goes last
    fold, known = np.bincount(shot), np.bincount(shot, np.isfinite(points)).astype(int)
    return np.asarray(points[order[np.cumsum(fold) - fold + known // 2]])


def _expected(apart: np.ndarray, good: np.ndarray, numbers: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """For the other traces: from their channel in other shots, or else from other channels of their shot."""
    expected = np.where(good, apart, np.nan)
    for group, axis in ((channels, numbers), (numbers, channels)):
        order = np.lexsort((axis, group))
        for own in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
            known, wanted = own[good[own]], own[np.isnan(expected[own])]
            if len(known) > 1 and len(wanted):
                expected[wanted] = continued(axis[wanted].astype(float), axis[known].astype(float), apart[known])
    return expected


def mended(
    points: Points, offsets: np.ndarray, numbers: np.ndarray, channels: np.ndarray, group: float
) -> tuple[Points, list[Finding]]:
    """`offsets` are zero where there are none. `group` is the group interval, m."""
    shots, shot = np.unique(numbers, return_inverse=True)
    source, receiver, precision, _ = points
    slack, doubts = STEADY * group + 2 * precision, []

    def steady(ends: np.ndarray) -> bool:
        return bool((np.abs(ends - by_shot(ends, shot)[shot]) > slack).mean() < 0.2)

    if not steady(source):
        if len(shots) == 1 or not steady(receiver):  # the numbers are not those of shots
            return points, []
        source, receiver, doubts = receiver, source, [Finding(Kind.ENDS_EXCHANGED)]
    fixes, moved = mended_shots(by_shot(source, shot), shots, precision)
    apart, placed = source - receiver, points._replace(source=source, receiver=receiver)
    agrees = (offsets == 0) | (misfit(placed, offsets) < 1)
    stray = ~(np.abs(source - fixes[shot]) <= max(slack, STRAY * group))
    good = np.isfinite(apart) & agrees & ~stray & ~moved[shot]
    if good.all() or not good.any():
        return placed, doubts
    expected = _expected(apart, good, numbers, channels)
    by_neighbours = Points(expected, 0 * expected, precision)
    right = np.isfinite(apart) & (np.abs(apart - expected) <= slack + 0.01 * np.abs(expected))  # so its offset is wrong
    by_offset = ~good & ~right & (offsets != 0) & (misfit(by_neighbours, offsets) >= 1)
    side = np.where(np.isfinite(expected) & (expected != 0), expected, middle(apart[good]) or placed.heading)
    expected = np.where(right, apart, np.where(by_offset, np.abs(offsets) * side / np.abs(side), expected))
    source = np.where(stray | moved[shot], fixes[shot], source)
    wrong = ~good & ~moved[shot]
    counts = {
        Kind.SHOTS_MENDED: moved.sum(),
        Kind.RECEIVERS_MENDED: (wrong & (~right | stray)).sum(),
        Kind.OFFSETS_WRONG: (wrong & right & ~stray).sum(),
    }
    doubts += [Finding(kind, (int(count),)) for kind, count in counts.items() if count]
    return points._replace(source=source, receiver=np.where(good, receiver, source - expected)), doubts
