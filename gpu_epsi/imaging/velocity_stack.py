"""A gather as a sum of hyperbolas, despite spikes and coherent noise.

Guitton and Symes (2003), Robust inversion of seismic data using the Huber norm. Guitton (2002), Coherent noise
attenuation using inverse problems and prediction-error filters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.radon import HyperbolicRadon
from gpu_epsi.solvers.smooth import lbfgs
from gpu_epsi.subtraction.matching import Term, applied
from gpu_epsi.subtraction.pattern import causal_lags, interior
from gpu_epsi.subtraction.stationary import fitted_filters

ITERATIONS, FIRST_ITERATIONS, RETRAININGS = 40, 15, 2
TYPICAL, THRESHOLD = 0.98, 0.1  # a quantile of the sizes, which spikes hardly move; and Huber's threshold over it
DAMPING = 0.02  # over the number of traces
FILTER_LAGS, FILTER_DAMPING = (2, 2, 0), 2e-4  # 5 x 3
NOISE_WEIGHT, WATER_LEVEL = 3.0, 0.01  # over that at which both operators pull alike; and under the filter's spectrum
Map = Callable[[Array, bool], Array]  # the second argument asks for the adjoint
FILTER_ROUNDS = 3


class Stack(NamedTuple):
    panel: np.ndarray  # [velocity, time]
    remodelled: np.ndarray  # [trace, time]


class _HelixFilter:
    """A stationary prediction-error filter of one gather, applied and divided by through its spectrum on the helix."""

    def __init__(self, backend: Backend, training: Array, live: Array) -> None:
        self._backend, (traces, samples) = backend, training.shape
        lags = causal_lags(*FILTER_LAGS)
        self.valid = backend.upload(interior((1, traces, samples), lags)[0]) * live
        limit = float(np.quantile(np.abs(backend.download(training)), TYPICAL))
        term, weight = Term(training[None], lags), self.valid[None]
        for _ in range(FILTER_ROUNDS):  # under Huber's norm
            taps = fitted_filters(backend, term.traces, [term], weight, FILTER_DAMPING)
            weight = self.valid / (abs(term.traces - applied(backend, term, taps)) / (limit or np.inf)).clip(1, None)
        self._padded = scipy.fft.next_fast_len(2 * training.size, real=True)
        impulse = np.zeros(self._padded)
        impulse[np.r_[0, lags[:, 1] * samples + lags[:, 2]]] = np.r_[1, -taps]
        self._spectrum = scipy.fft.rfft(impulse)

    def _map(self, spectrum: np.ndarray) -> Map:
        backend, both = self._backend, [self._backend.upload(part) for part in (spectrum, spectrum.conj())]

        def apply(gather: Array, adjoint: bool) -> Array:
            product = backend.rfft(gather.reshape(1, -1), self._padded) * both[adjoint]
            return backend.irfft(product, self._padded)[0, : gather.size].reshape(gather.shape)

        return apply

    def convolution(self) -> Map:
        apply = self._map(self._spectrum)
        return lambda gather, adjoint: (
            apply(gather * self.valid, True) if adjoint else apply(gather, False) * self.valid
        )

    def division(self) -> Map:
        return self._map(self._spectrum.conj() / (np.abs(self._spectrum) ** 2 + WATER_LEVEL**2))


class _Inversion:
    def __init__(self, backend: Backend, radon: HyperbolicRadon, data: Array, velocities: int, robust: bool) -> None:
        self._backend, self._radon, self._data, self._robust = backend, radon, data, robust
        self._shape, self.live = (velocities, data.shape[1]), (data != 0).any(axis=1)[:, None].astype(backend.real)

    def hyperbolas(self, array: Array, adjoint: bool = False) -> Array:
        out = self._backend.zeros((*(self._shape if adjoint else self._data.shape), 1))
        (self._radon.adjoint if adjoint else self._radon.forward)(array[..., None], out)
        return out[..., 0]

    def solve(self, iterations: int, weight: Map | None = None, noise: Map | None = None) -> Array:
        """Minimises the misfit of `weight`(hyperbolas + `noise` - data). The noise's unknowns follow the panel's."""
        backend, data, count = self._backend, self._data, self._shape[0]
        weight, threshold = (
            weight or (lambda gather, adjoint: gather * self.live),
            THRESHOLD if self._robust else np.inf,
        )
        damping = DAMPING * len(data) * backend.dot(*[weight(data, False)] * 2) / backend.dot(data, data)
        if noise:
            sizes = (backend.dot(part, part) for part in (self.hyperbolas(data, True), noise(data, True)))
            balance = (next(sizes) / (next(sizes) + 1e-30)) ** 0.5 * NOISE_WEIGHT

        def objective(model: Array) -> tuple[float, Array]:
            residual = self.hyperbolas(model[:count]) - data
            residual = weight(residual + balance * noise(model[count:], False) if noise else residual, False)
            pull = residual.clip(-threshold, threshold)
            back, gradient = weight(pull, True), damping * model
            gradient[:count] += self.hyperbolas(back, True)
            if noise:
                gradient[count:] += balance * noise(back, True)
            return backend.dot(pull, residual - pull / 2) + damping * backend.dot(model, model) / 2, gradient

        start = backend.zeros((count + len(data) * bool(noise), data.shape[1]))
        return lbfgs(backend, objective, start, iterations)[:count]


def velocity_stack(
    backend: Backend, gather: np.ndarray, moveout: np.ndarray, start: float, misfit: str, coherent_noise: str | None
) -> Stack:
    """`moveout[trace, velocity]` is offset over velocity, and `start` the first sample's time, both in samples."""
    sizes = np.abs(gather[gather.any(axis=1)])
    if not sizes.size:
        return Stack(np.zeros((moveout.shape[1], gather.shape[1])), np.zeros(gather.shape))
    scale = float(np.quantile(sizes[sizes > 1e-6 * np.quantile(sizes, 0.997)], TYPICAL))
    data, radon = backend.upload(gather / scale), HyperbolicRadon(backend, moveout, gather.shape[1], start=start)
    inversion = _Inversion(backend, radon, data, moveout.shape[1], misfit == "huber")
    panel = inversion.solve(FIRST_ITERATIONS if coherent_noise else ITERATIONS)
    for _ in range(RETRAININGS * bool(coherent_noise)):
        pattern = _HelixFilter(backend, data - inversion.hyperbolas(panel), inversion.live)
        if coherent_noise == "filter":
            panel = inversion.solve(ITERATIONS, weight=pattern.convolution())
        else:
            panel = inversion.solve(ITERATIONS, noise=pattern.division())
    return Stack(*(scale * backend.result(part).astype(float) for part in (panel, inversion.hyperbolas(panel))))
