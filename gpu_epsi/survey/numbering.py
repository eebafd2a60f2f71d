"""Count shots and channels by their numbers in the headers."""

from typing import NamedTuple

import numpy as np

FEWEST_IN_A_SHOT = 4
SHOT_FIELDS = ("record", "source_point", "shot_point")
REGULAR = 0.6  # of the steps between source points are the usual one


class Shots(NamedTuple):
    number: np.ndarray  # for each trace, from zero, so that a missing number is a missing shot
    field: str
    restarts: int = 0  # places where the headers' numbers start again


def _by_channels(headers: np.ndarray) -> Shots:
    """Where all records have one number, a shot begins wherever the channels start again."""
    key = headers["channel" if np.ptp(headers["channel"].astype(float)) else "offset"].astype(float)
    steps = np.sign(np.diff(key))
    number = np.r_[0, np.cumsum(steps * np.sign(steps.sum()) < 0)]
    if np.median(np.bincount(number)) < FEWEST_IN_A_SHOT or len(np.unique(key)) > 0.6 * len(key):
        number = np.zeros(len(key), int)
    return Shots(number, "record", int(number[-1]))


def _repeats_traces(headers: np.ndarray, records: np.ndarray) -> bool:
    keys = np.stack([records, headers["channel"], headers["offset"]], axis=1)
    return len(np.unique(keys, axis=0)) < len(keys)


def _whole(values: np.ndarray) -> np.ndarray:
    """Shot points may have decimals."""
    return np.round(1000 * values).astype(np.int64) if values.dtype.kind == "f" else values.astype(np.int64)


def _by_points(headers: np.ndarray, field: str) -> Shots | None:
    """Records count what was recorded, and source points the places along the line. So only those show a lost shot.

    None unless each shot has a point of its own, and they step evenly, one way, as the records go on.
    """
    records, points = headers["record"].astype(np.int64), _whole(headers[field])
    order = np.lexsort((points, records))
    record_steps, steps = np.diff(records[order]), np.diff(points[order])
    changes = steps != 0
    if changes.sum() < 2 or (record_steps[~changes] != 0).any() or (record_steps[changes] == 0).mean() > 1 - REGULAR:
        return None
    usual = int(np.quantile(steps[changes & (record_steps != 0)], 0.5, method="nearest"))
    one_way = (steps[changes & (record_steps != 0)] * usual > 0).all()
    if not one_way or (steps % usual).any() or (np.abs(steps[changes]) == abs(usual)).mean() < REGULAR:
        return None
    number = (points - points.min()) // abs(usual)
    return Shots(number if usual > 0 else number.max() - number, field)


def count_shots(headers: np.ndarray) -> Shots:
    """By source point numbers where they can be trusted, and else by field record numbers."""
    varied = [name for name in SHOT_FIELDS if np.ptp(headers[name].astype(float))]
    if varied[:1] == ["record"]:
        for field in varied[1:]:
            if shots := _by_points(headers, field):
                return shots
    # Before revision 1, the shot point's bytes were free for any use.
    if not varied or (
        varied[0] == "shot_point" and len(np.unique(headers["shot_point"])) * FEWEST_IN_A_SHOT > len(headers)
    ):
        return _by_channels(headers)
    records = _whole(headers[varied[0]])
    run = np.r_[0, np.cumsum(np.diff(records) != 0)]
    steps = np.diff(records[np.unique(run, return_index=True)[1]])
    usual = int(np.sort(steps)[len(steps) // 2])
    back = steps * usual < 0
    # Reels that were joined out of order go back too, but their numbers neither repeat nor leave a wide gap.
    in_order = run[-1] < len(run) / FEWEST_IN_A_SHOT and 0 < back.sum() <= len(steps) / 3
    if in_order and (
        np.ptp(records) > 2 * abs(usual) * len(steps) or (not back[-1] and _repeats_traces(headers, records))
    ):
        records = np.r_[0, np.cumsum(np.where(back, usual, steps))][run]
    else:
        back[:] = False
    number = (records - records.min()) // np.gcd.reduce(np.diff(np.unique(records)))
    return Shots(number, varied[0], int(back.sum()))


def count_channels(headers: np.ndarray, shots: Shots) -> np.ndarray:
    """Each trace's place on the streamer, from zero."""
    channels = headers["channel"].astype(np.int64)
    _, shot, fold = np.unique(shots.number, return_inverse=True, return_counts=True)
    if not np.ptp(channels):
        place = np.empty(len(shot), np.int64)
        place[np.argsort(shot, kind="stable")] = np.arange(len(shot)) - np.repeat(np.cumsum(fold) - fold, fold)
        return place
    if len(np.unique(channels)) == len(channels):  # numbered through the file, not anew for each shot
        first = np.full(len(fold), channels.max())
        np.minimum.at(first, shot, channels)
        return np.asarray(channels - first[shot])
    return np.asarray(channels - channels.min())


def repeats(numbers: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """For each trace: how many before it in the file have its shot's number and its channel."""
    order = np.lexsort((channels, numbers))
    first = np.r_[True, (np.diff(numbers[order]) != 0) | (np.diff(channels[order]) != 0)]
    place, count = np.arange(len(order)), np.empty(len(order), np.int64)
    count[order] = place - np.maximum.accumulate(place * first)
    return count
