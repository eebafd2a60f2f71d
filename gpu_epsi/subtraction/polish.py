"""The last step for clean data: one filter shapes the predicted multiples to them."""

from dataclasses import replace

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.subtraction.matching import Matching, apply_filters, fit_stationary, lag_box
from gpu_epsi.subtraction.pattern import separate
from gpu_epsi.wavefield.upgoing import Upgoing

HUBER_FRACTION = 1e-3  # of the peak, which is one: primaries count as outliers
HALF_LENGTH = 0.75  # dominant periods; a longer filter starts to fit primaries


def stationary_matching(period: float, noise: float, half_length: float = HALF_LENGTH) -> Matching:
    return Matching(lag_box(min(round(half_length * period), 30)), max(HUBER_FRACTION, noise))


def stationary_polish(upgoing: Upgoing, half_length: float = HALF_LENGTH) -> Matching:
    return stationary_matching(upgoing.traits.period, upgoing.noise_amplitude, half_length)


def shape(
    backend: Backend,
    volumes: tuple[Array, Array, Array],
    period: float,
    noise: float,
    misfit: str,
    taps: np.ndarray | None = None,
) -> tuple[Array, np.ndarray | None]:
    """`volumes` are the data, of peak one, their multiples, and the traces' weights; `period` is in samples."""
    data, model, weight = volumes
    if misfit == "pattern":
        return data - separate(backend, data, model, period, volume=len(data) > 1), None
    matching = stationary_matching(period, noise)
    if misfit == "l2":
        matching = replace(matching, threshold=None)
    if taps is None:
        taps = fit_stationary(backend, data, model, weight, matching)
    return apply_filters(backend, model, taps, replace(matching, lags=lag_box(len(taps) // 2))), taps


def polish(
    upgoing: Upgoing, multiples: np.ndarray, misfit: str, taps: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The shaped multiples; and the filter, if a single one did it. `taps` is that filter, if it is known."""
    backend, line = upgoing.backend, upgoing.line
    # Patterns are learnt from the filled traces too; a filter is fitted to recorded ones only.
    observed = upgoing.patched(upgoing.observed) if misfit == "pattern" else upgoing.observed
    data, model, weight = (
        backend.upload(line.as_gathers(array)) for array in (observed, multiples, line.known[..., None])
    )
    shaped, taps = shape(backend, (data, model, weight), upgoing.traits.period, upgoing.noise_amplitude, misfit, taps)
    return line.as_gathers(backend.download(shaped)), taps
