"""The last step for clean data: one filter shapes the predicted multiples to them."""

from dataclasses import replace

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.subtraction.matching import Matching, apply_filters, fit_stationary, lag_box
from gpu_epsi.subtraction.pattern import separate
from gpu_epsi.wavefield.upgoing import Upgoing

HUBER_FRACTION = 1e-3  # of the peak, which is one: primaries count as outliers
HALF_LENGTH = 0.75  # dominant periods; a longer filter starts to fit primaries


def stationary_polish(upgoing: Upgoing, half_length: float = HALF_LENGTH) -> Matching:
    lags = lag_box(min(round(half_length * upgoing.traits.period), 30))
    return Matching(lags, max(HUBER_FRACTION, upgoing.noise_amplitude))


def shape(
    upgoing: Upgoing, volumes: tuple[Array, Array, Array], misfit: str, taps: np.ndarray | None = None
) -> tuple[Array, np.ndarray | None]:
    """`volumes` are the data, of peak one, their multiples, and the traces' weights."""
    backend, (data, model, weight) = upgoing.backend, volumes
    if misfit == "pattern":
        return data - separate(backend, data, model, upgoing.traits.period, volume=len(data) > 1), None
    matching = stationary_polish(upgoing)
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
    shaped, taps = shape(upgoing, (data, model, weight), misfit, taps)
    return line.as_gathers(backend.download(shaped)), taps
