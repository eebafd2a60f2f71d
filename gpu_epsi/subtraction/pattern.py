"""Separation by pattern: the multiple model only teaches prediction-error filters, and is never subtracted.

Guitton (2005), Multiple attenuation in complex geology with a pattern-based approach.
"""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend, Shape3
from gpu_epsi.operators.volumes import box_mean
from gpu_epsi.solvers.smooth import conjugate_gradients
from gpu_epsi.subtraction.huber import matching_filters
from gpu_epsi.subtraction.matching import Term, applied, lag_box
from gpu_epsi.subtraction.stationary import fitted_filters
from gpu_epsi.subtraction.varying import Stiffness, VaryingFilters
from gpu_epsi.wavefield.gathers import Gathers

ITERATIONS = {True: 25, False: 100}  # varying filters start from the matched model, and overfit sooner
DAMPING = 1e-4
PATCH, SPAN = 4, 1.2  # traces that share a filter; and patches or dominant periods in the window that it is fitted to
FLOOR = 1e-3  # of the mean energy, under each local level


def as_gathers(backend: Backend, volume: Array, live: np.ndarray | None = None) -> Gathers:
    """A volume of unknown geometry, in units of samples, traces and gathers."""
    return Gathers.on_line(backend, volume, 1.0, np.arange(volume.shape[1]) * 1.0, np.arange(len(volume)) * 1.0, live)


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

    def __init__(
        self, backend: Backend, training: Array, weight: Array, lags: np.ndarray, period: float | None
    ) -> None:
        """With the dominant `period`, in samples, the filters vary."""
        self._backend, self._lags, term = backend, backend.upload(lags, np.int32), Term(training, lags)
        taps = fitted_filters(backend, training, [term], weight, DAMPING)
        self._bank, self._patch = backend.upload(taps.reshape(1, 1, 1, -1)), training.shape
        if period:
            across_gathers = bool(lags[:, 0].any())
            patch: Shape3 = (PATCH if across_gathers else 1, PATCH, max(PATCH, round(period)))
            stiffness = Stiffness(SPAN * PATCH, SPAN, SPAN * PATCH * across_gathers)
            filters = VaryingFilters(
                as_gathers(backend, training), [term], applied(backend, term, taps), period, stiffness
            )
            self._bank, self._patch = filters.fit(1, weight, DAMPING).bank(patch) + self._bank, patch

    def _apply(self, volume: Array, out: Array, adjoint: bool) -> None:
        self._backend.filter(volume, self._bank, self._lags, self._patch, out, adjoint)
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
    level = abs(box_mean(backend, volume * volume, 5, 2 * round(period) + 1))
    return 1 / (level + floor * level.mean() + 1e-20)


def separate(
    backend: Backend,
    data: Array,
    model: Array,
    period: float,
    volume: bool,
    varying: bool = True,
    mask: np.ndarray | None = None,
    primaries: Array | None = None,
) -> Array:
    """The primaries. `volume` lets the filters span neighbouring gathers; outside `mask` the data stay as they are.

    Varying filters are weighted by the local size of their prediction errors, so that little is removed where the
    model is weak. That needs the model's scale, which one robust matching filter supplies. `primaries` need only
    have the right pattern.
    """
    spans = [min(span, (size - 1) // 2) for span, size in zip((int(volume), 2 - int(volume)), data.shape)]
    lags = causal_lags(2, spans[1], spans[0])
    valid = backend.upload(interior(data.shape, lags))
    free = 1 if mask is None else backend.upload(mask)

    def train(training: Array, usable: Array) -> ErrorFilter:
        if varying:  # gain control, or the loudest events would decide every filter
            usable = usable * _inverse_level(backend, training, period, 1e-2)
        return ErrorFilter(backend, training, usable, lags, period if varying else None)

    start = 0 * data
    if varying:
        term = Term(model, lag_box(min(round(period), 30)))
        scale = 1 / (abs(data).max() + backend.tiny)
        (taps,) = matching_filters(backend, data * scale, [term], 1 + 0 * data)
        model = applied(backend, term, taps) / scale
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
