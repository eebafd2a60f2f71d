"""Behind the first shot the surface is only extrapolated. Over structure, multiples predicted there can be wrong."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import uniform_filter, uniform_filter1d

from gpu_epsi.survey.window import Window

NEIGHBOURS = 9  # traces of a shot that are judged together
LEVEL_SAMPLES = 15
TRUSTED = 0.6  # the least-squares scale from which a prediction is subtracted whole; below 0.5 it would add energy
Multiples = Callable[[np.ndarray], np.ndarray]  # from entries of a window's geometry to their traces


def held_back_at_ends(window: Window, multiples: Multiples) -> Multiples:
    """Weakened where the receiver lies outside the shots, and the data do not bear the prediction out."""
    geometry = window.geometry
    if geometry.flat:
        return multiples
    outside = np.flatnonzero((geometry.receiver < geometry.shots[0]) | (geometry.receiver > geometry.shots[-1]))
    outside = outside[np.lexsort((geometry.offset[outside], geometry.shot[outside]))]
    if not len(outside):
        return multiples
    factors, cuts = np.ones(len(geometry.trace), np.float32), np.flatnonzero(np.diff(geometry.shot[outside])) + 1
    trusted = window.trusted
    # One call for all shots, since each may put the ghost back on the whole window.
    for gather, predicted in zip(np.split(outside, cuts), np.split(multiples(outside), cuts)):
        model, data = (part.astype(float) / window.peak for part in (predicted, window.read(gather)))
        level = uniform_filter(data * data + model * model, (NEIGHBOURS, LEVEL_SAMPLES))
        weighted = (
            trusted[gather, None] * model / (level + 1e-4 * level.max() + 1e-300)
        )  # or a strong primary alongside would decide
        cross, power = (uniform_filter1d((weighted * part).sum(axis=1), NEIGHBOURS) for part in (data, model))
        factors[gather] = np.clip((cross + 1e-300) / (TRUSTED * power + 1e-300), 0, 1)

    def held_back(chosen: np.ndarray) -> np.ndarray:
        traces = multiples(chosen)
        traces *= factors[chosen, None]
        return traces

    return held_back
