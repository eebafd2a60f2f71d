"""Behind the first shot the surface is only extrapolated. Over structure, multiples predicted there can be wrong."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import uniform_filter1d

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.volumes import box_mean
from gpu_epsi.survey.window import Window

NEIGHBOURS = 9  # traces of a shot that are judged together
LEVEL_SAMPLES = 15
TRUSTED = 0.6  # the least-squares scale from which a prediction is subtracted whole; below 0.5 it would add energy
Multiples = Callable[[np.ndarray], Array]  # from entries of a window's geometry to their traces


def held_back_at_ends(window: Window, backend: Backend, multiples: Multiples) -> Multiples:
    """Weakened where the receiver lies outside the shots, and the data do not bear the prediction out."""
    geometry = window.geometry
    if geometry.flat:
        return multiples
    outside = np.flatnonzero((geometry.receiver < geometry.shots[0]) | (geometry.receiver > geometry.shots[-1]))
    outside = (
        outside if window.wanted is None else outside[np.isin(geometry.shot[outside], geometry.shot[window.wanted])]
    )
    outside = outside[np.lexsort((geometry.offset[outside], geometry.shot[outside]))]
    if not len(outside):
        return multiples
    _, first, shot = np.unique(geometry.shot[outside], return_index=True, return_inverse=True)
    channel = np.arange(len(outside)) - first[shot]
    predicted, edges = multiples(outside), np.r_[first, len(outside)]  # once, as it may put a ghost on the whole window
    sums = np.zeros((2, len(first), int(channel.max()) + 1))

    def compare(shots: slice) -> None:
        own = slice(edges[shots.start], edges[shots.stop])
        model, data = backend.zeros((2, shots.stop - shots.start, int(channel[own].max()) + 1, window.samples))
        cells = backend.index(shot[own] - shots.start), backend.index(channel[own])
        model[cells], data[cells] = predicted[own] / window.peak, window.read(backend, outside[own]) / window.peak
        level = box_mean(backend, data * data + model * model, NEIGHBOURS, LEVEL_SAMPLES)
        # Weighted, or a strong primary alongside would decide.
        weighted = model / (level + 1e-4 * level.max(axis=(1, 2))[:, None, None] + 1e-30)
        products = backend.xp.stack([(weighted * part).sum(axis=2) for part in (data, model)])
        sums[:, shots, : model.shape[1]] = backend.download(products)

    backend.for_each(backend.batches(len(first), 4 * sums.shape[2] * window.samples), compare)
    sums[:, shot, channel] *= window.trusted[outside]
    cross, power = uniform_filter1d(sums, NEIGHBOURS)
    factors = np.ones(len(geometry.trace))
    factors[outside] = np.clip((cross + 1e-12) / (TRUSTED * power + 1e-12), 0, 1)[shot, channel]

    def held_back(chosen: np.ndarray) -> Array:
        traces = multiples(chosen)
        traces *= backend.upload(factors[chosen, None])
        return traces

    return held_back
