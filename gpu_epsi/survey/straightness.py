"""Whether shots and receivers may be taken to lie on one straight line."""

import numpy as np

FEATHER = 0.27  # the sine of the largest angle between a streamer and the line


def is_straight(source: np.ndarray, receiver: np.ndarray, precision: float) -> bool:
    """Both are `[trace, (along, across)]`."""
    shots, shot = np.unique(source[:, 0] + 1j * source[:, 1], return_inverse=True)
    order = np.lexsort((receiver[:, 0], shot))
    steps = np.abs(np.diff(receiver[order], axis=0))[np.diff(shot[order]) == 0]
    if not len(steps):
        return True
    along, across = np.median(steps, axis=0)
    spacing = max(float(along), precision)
    # Between streamers the steps across change sign from one receiver to the next; along a bend they do not.
    several = across > spacing + precision and np.mean(np.diff(np.sign(np.diff(receiver[order, 1]))) != 0) > 0.1
    crooked = np.abs(shots.imag - np.median(shots.imag)).max() > max(4 * spacing, 0.02 * np.ptp(shots.real))
    apart = np.abs(source - receiver)
    aside = np.quantile(apart[:, 1] - FEATHER * np.hypot(*apart.T), 0.9) > 4 * spacing
    return not (several or crooked or aside)
