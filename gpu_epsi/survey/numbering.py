"""Count shots and channels by their numbers in the headers."""

from typing import NamedTuple

import numpy as np

FEWEST_IN_A_SHOT = 4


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


def count_shots(headers: np.ndarray) -> Shots:
    """By field record numbers, unless only the source point numbers vary."""
    varied = [name for name in ("record", "source_point") if np.ptp(headers[name].astype(float))]
    if not varied:
        return _by_channels(headers)
    records = headers[varied[0]].astype(np.int64)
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
