"""Separation by pattern: the multiple model only teaches prediction-error filters, and is never subtracted.

Guitton (2005), Multiple attenuation in complex geology with a pattern-based approach.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.methods.matching import Matching, apply_filters, fit_stationary, fit_varying, lag_box
from gpu_epsi.solvers.smooth import conjugate_gradients

ITERATIONS = 60
DAMPING = 1e-4
BALANCE = 1.0  # of the primaries' filter against the multiples': raising it removes more
PRESENT = 1e-3  # the model's rms, relative to the data's nearby, below which there is nothing to remove


def causal_lags(time: int, traces: int, gathers: int) -> np.ndarray:
    """The half of a box of lags that precedes its centre on the helix."""
    box = lag_box(time, traces, gathers)
    return box[len(box) // 2 + 1 :]


def interior(shape: tuple[int, ...], lags: np.ndarray) -> np.ndarray:
    """One where every lag falls inside the volume."""
    valid = np.zeros(shape, np.float32)
    valid[
        tuple(slice(max(high, 0), size + min(low, 0)) for size, low, high in zip(shape, lags.min(0), lags.max(0)))
    ] = 1
    return valid


class ErrorFilter:
    """The prediction-error filter of `training`: a leading one, minus the filters that predict each sample."""

    def __init__(self, backend: Backend, training: Array, weight: Array, matching: Matching, varying: bool) -> None:
        self._backend, self._matching = backend, matching
        self._bank = (fit_varying if varying else fit_stationary)(backend, training, training, weight, matching)

    def __call__(self, volume: Array, adjoint: bool = False) -> Array:
        error = apply_filters(self._backend, volume, self._bank, self._matching, adjoint)
        self._backend.combine(1, volume, -1, error)
        return error


def _level(backend: Backend, volume: Array, period: float) -> np.ndarray:
    return np.abs(uniform_filter1d(np.square(backend.download(volume)), 4 * round(period) + 1))


def separate(
    backend: Backend,
    data: Array,
    model: Array,
    period: float,
    volume: bool,
    varying: bool = True,
    mask: np.ndarray | None = None,
) -> Array:
    """The primaries. `volume` lets the filters span neighbouring gathers; outside `mask` the data stay as they are."""
    spans = [min(span, (size - 1) // 2) for span, size in zip((int(volume), 2 - int(volume)), data.shape)]
    lags = causal_lags(2, spans[1], spans[0])
    matching = Matching(lags, damping=DAMPING, patch=(4 if volume else 1, 4, max(4, round(period))), stiffness=1e-3)
    valid = interior(data.shape, lags)
    if mask is None:
        model_level, data_level = _level(backend, model, period), _level(backend, data, period)
        mask = model_level * data_level.mean() > PRESENT * data_level * model_level.mean()

    def train(training: Array, usable: np.ndarray) -> ErrorFilter:
        if varying:  # gain control, or the loudest events would decide every filter
            level = _level(backend, training, period)
            usable = usable / (level + 1e-2 * level.mean() + 1e-30)
        return ErrorFilter(backend, training, backend.upload(usable), matching, varying)

    noise = train(model, valid)
    # Spitz: the data without the multiples' pattern have the primaries' pattern.
    signal = train(noise(data) * backend.upload(valid), interior(data.shape, 2 * lags))
    free, counted = backend.upload(mask), backend.upload(mask * valid)

    def normal(multiples: Array) -> Array:
        return free * (noise(counted * noise(multiples), True) + BALANCE**2 * signal(counted * signal(multiples), True))

    right = free * BALANCE**2 * signal(counted * signal(data), True)
    return data - conjugate_gradients(backend, normal, right, ITERATIONS)
