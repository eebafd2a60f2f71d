"""Separation by pattern: the multiple model only teaches prediction-error filters, and is never subtracted.

Guitton (2005), Multiple attenuation in complex geology with a pattern-based approach.
"""

import numpy as np
from scipy.ndimage import uniform_filter

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.solvers.smooth import conjugate_gradients
from gpu_epsi.subtraction.matching import Matching, apply_filters, fit_stationary, fit_varying, lag_box

ITERATIONS = {True: 25, False: 100}  # varying filters start from the matched model, and overfit sooner
DAMPING = 1e-4
FLOOR = 1e-3  # of the mean energy, under each local level


def causal_lags(time: int, traces: int, gathers: int) -> np.ndarray:
    """The half of a box of lags that precedes its centre on the helix."""
    box = lag_box(time, traces, gathers)
    return box[len(box) // 2 + 1 :]


def interior(shape: tuple[int, ...], lags: np.ndarray) -> np.ndarray:
    """One where every lag falls inside the volume."""
    valid = np.zeros(shape, np.float32)
    inside = (slice(max(high, 0), size + min(low, 0)) for size, low, high in zip(shape, lags.min(0), lags.max(0)))
    valid[tuple(inside)] = 1
    return valid


class ErrorFilter:
    """The prediction-error filter of `training`: a leading one, minus the filters that predict each sample."""

    def __init__(self, backend: Backend, training: Array, weight: Array, matching: Matching, varying: bool) -> None:
        self._backend, self._matching = backend, matching
        self._bank = (fit_varying if varying else fit_stationary)(backend, training, training, weight, matching)

    def _apply(self, volume: Array, out: Array, adjoint: bool) -> None:
        apply_filters(self._backend, volume, self._bank, self._matching, adjoint, out)
        self._backend.combine(1, volume, -1, out)

    def forward(self, model: Array, out: Array) -> None:
        self._apply(model, out, adjoint=False)

    def adjoint(self, data: Array, out: Array) -> None:
        self._apply(data, out, adjoint=True)

    def __call__(self, volume: Array, adjoint: bool = False) -> Array:
        out = self._backend.zeros(volume.shape)
        (self.adjoint if adjoint else self.forward)(volume, out)
        return out


def _inverse_level(backend: Backend, volume: Array, period: float, floor: float) -> Array:
    level = np.abs(uniform_filter(np.square(backend.download(volume)), (1, 5, 2 * round(period) + 1)))
    return backend.upload(1 / (level + floor * level.mean() + 1e-20))


def separate(
    backend: Backend,
    data: Array,
    model: Array,
    period: float,
    volume: bool,
    varying: bool = True,
    mask: np.ndarray | None = None,
    primaries: Array = None,
) -> Array:
    """The primaries. `volume` lets the filters span neighbouring gathers; outside `mask` the data stay as they are.

    Varying filters are weighted by the local size of their prediction errors, so that little is removed where the
    model is weak. That needs the model's scale, which one robust matching filter supplies. `primaries` need only
    have the right pattern.
    """
    spans = [min(span, (size - 1) // 2) for span, size in zip((int(volume), 2 - int(volume)), data.shape)]
    lags = causal_lags(2, spans[1], spans[0])
    matching = Matching(lags, damping=DAMPING, patch=(4 if volume else 1, 4, max(4, round(period))), stiffness=1e-3)
    valid = backend.upload(interior(data.shape, lags))
    free = 1 if mask is None else backend.upload(mask)

    def train(training: Array, usable: Array) -> ErrorFilter:
        if varying:  # gain control, or the loudest events would decide every filter
            usable = usable * _inverse_level(backend, training, period, 1e-2)
        return ErrorFilter(backend, training, usable, matching, varying)

    start = 0 * data
    if varying:
        shaping = Matching(lag_box(min(round(period), 30)), 0.01 * backend.magnitudes(data)[1])
        everywhere = backend.upload(np.ones((*data.shape[:2], 1)))
        model = apply_filters(backend, model, fit_stationary(backend, data, model, everywhere, shaping), shaping)
        start = free * model
    noise = train(model, valid)
    if primaries is None:  # Spitz: the data without the multiples' pattern have the primaries' pattern
        signal = train(noise(data) * valid, backend.upload(interior(data.shape, 2 * lags)))
    else:
        signal = train(primaries, valid)
    weights = [free * valid] * 2
    if varying:
        expected = data - model
        if primaries is not None:
            expected = primaries * (backend.dot(expected, expected) / backend.dot(primaries, primaries)) ** 0.5
        weights = [free * _inverse_level(backend, error, period, FLOOR) for error in (noise(model), signal(expected))]

    def normal(multiples: Array) -> Array:
        return free * (noise(weights[0] * noise(multiples), True) + signal(weights[1] * signal(multiples), True))

    right = free * signal(weights[1] * signal(data), True) - normal(start)
    scale = (weights[0] + weights[1] + 1e-30) ** -0.5 * free if varying else 1  # Jacobi's preconditioner
    update = conjugate_gradients(backend, lambda x: scale * normal(scale * x), scale * right, ITERATIONS[varying])
    return data - start - scale * update
