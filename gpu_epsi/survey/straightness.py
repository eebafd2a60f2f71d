"""Refuse a survey that is not one straight line."""

import numpy as np

from gpu_epsi.errors import EpsiError

FEATHER = 0.27  # the sine of the largest angle between a streamer and the line


def check_straight(source: np.ndarray, receiver: np.ndarray, precision: float) -> None:
    """Both are `[trace, (along, across)]`."""
    shots, shot = np.unique(source[:, 0] + 1j * source[:, 1], return_inverse=True)
    order = np.lexsort((receiver[:, 0], shot))
    steps = np.abs(np.diff(receiver[order], axis=0))[np.diff(shot[order]) == 0]
    if not len(steps):
        return
    along, across = np.median(steps, axis=0)
    spacing = max(float(along), precision)
    # Between streamers the steps across change sign from one receiver to the next; along a bend they do not.
    zigzag = np.mean(np.diff(np.sign(np.diff(receiver[order, 1]))) != 0) > 0.3
    if across > spacing + precision and zigzag:
        raise EpsiError(
            f"This is a 3D survey: neighbouring receivers of a shot lie {across:.0f} m apart across the line. "
            "Give one streamer at a time."
        )
    jumps = np.abs(np.diff(shots.imag))
    if (
        len(jumps) > 2
        and np.mean(np.diff(np.sign(np.diff(shots.imag))) != 0) > 0.3
        and np.quantile(jumps, 0.6) > max(np.median(np.diff(shots.real)), 1.5 * spacing, 1.5 * precision)
    ):
        raise EpsiError(
            f"This is a 3D survey: neighbouring shots lie {np.quantile(jumps, 0.6):.0f} m apart across the line. "
            "Give one source line at a time."
        )
    stray = np.abs(shots.imag - np.median(shots.imag)).max()
    if stray > max(4 * spacing, 0.02 * np.ptp(shots.real)):
        raise EpsiError(
            f"The line is crooked: shots lie up to {stray:.0f} m from a straight line of {np.ptp(shots.real):.0f} "
            "m. Split it into straight parts."
        )
    apart = np.abs(source - receiver)
    if np.quantile(apart[:, 1] - FEATHER * np.hypot(*apart.T), 0.9) > 4 * spacing:
        raise EpsiError(
            f"The line is crooked or 3D: receivers lie up to {apart[:, 1].max():.0f} m to the side of their "
            "shots. Only 2D lines can be processed."
        )
