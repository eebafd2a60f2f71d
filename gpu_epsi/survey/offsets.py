"""The offset field, as lengths with a sign: it is often unsigned, and it holds only whole metres or feet."""

import numpy as np

from gpu_epsi.survey.headers import EXACT, FOOT, resolution
from gpu_epsi.survey.numbering import count_channels, count_shots

FEWEST_CHANNELS = 6
COARSE = 1 / 10  # of the group interval: finer rounding moves no trace by a part of a wavelength that matters
FRACTIONS = (1, 2, 4, 8, 16, 32, 10, 100)  # of a unit, in which group intervals come: halves of 25 m, or decimals


def _restore_signs(offset: np.ndarray, channel: np.ndarray, shot: np.ndarray) -> np.ndarray:
    """Unsigned offsets. A streamer trails its shot; a split spread shows itself by offsets that fall and then rise."""
    order = np.lexsort((channel, shot))
    signed = offset.copy()
    split = False
    for gather in np.split(order, np.flatnonzero(np.diff(shot[order])) + 1):
        size = offset[gather]
        # Rounding can give neighbours one offset, and the apex is the outermost of those.
        apex = len(size) - 1 if size[-1] == size.min() < size[0] else int(size.argmin())
        split |= 0 < apex < len(size) - 1
        on_left = apex == len(size) - 1 or (apex > 0 and size[apex - 1] - size[apex] > size[apex + 1] - size[apex])
        if apex == 0 and len(size) > 2:
            on_left = size[1] - size[0] < (size[2] - size[1]) / 2 and size[0] < size[2] - size[1]
        signed[gather[: apex + on_left]] *= -1
    if not split or not np.ptp(channel):
        return offset
    # On a fixed spread, shot minus receiver grows with the shot at any one channel.
    trend = np.linalg.lstsq(np.stack([shot, channel, np.ones(len(shot))], axis=1), signed, rcond=None)[0][0]
    return signed if trend > 0.5 else -signed


def unrounded(offset: np.ndarray, channel: np.ndarray, unit: float) -> np.ndarray | None:
    """Of evenly spaced groups, if rounding to whole `unit`s explains all that they miss by, and was coarse."""
    channels, first, place = np.unique(channel, return_index=True, return_inverse=True)
    stated = offset[first] / unit
    if len(channels) < FEWEST_CHANNELS or (offset != offset[first][place]).any():
        return None
    fitted = float(np.polyfit(channels, stated, 1)[0])
    if not 0 < abs(fitted) < 1 / COARSE:
        return None
    for step in (*(round(fitted * parts) / parts for parts in FRACTIONS), fitted):
        left = stated - step * channels
        if step and np.ptp(left) <= 1 + 1e-6:
            start = (left.max() + left.min()) / 2
            on_station = step * round(start / step)  # the gun is often a whole number of groups ahead
            start = on_station if np.abs(left - on_station).max() <= 0.5 + 1e-6 else start
            return np.asarray(unit * (start + step * channel))
    return None


def signed_offsets(headers: np.ndarray, shot: np.ndarray, feet: bool) -> tuple[np.ndarray, float]:
    """Shot minus receiver, m, and their precision. `shot` grows along the line."""
    unit = FOOT if feet else 1.0
    stated, precision = headers["offset"] * unit, unit * resolution(headers["offset"])
    offset = -stated if stated.min() < 0 else _restore_signs(stated, headers["channel"].astype(float), shot)
    even = unrounded(offset, count_channels(headers, count_shots(headers)), precision)
    return (offset, precision) if even is None else (even, EXACT)
