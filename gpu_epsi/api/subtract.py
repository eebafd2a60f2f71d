"""Subtract a multiple model from an array."""

from typing import Any

import numpy as np

from gpu_epsi.api.arrays import real_array, refuse_time_first, result_type
from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.backends.interface import Backend
from gpu_epsi.backends.selection import select_backend, to_host
from gpu_epsi.errors import EpsiError
from gpu_epsi.pipeline.flags import no_effect
from gpu_epsi.progress import log
from gpu_epsi.settings import Settings, require_positive
from gpu_epsi.subtraction.foreign import Guides, Subtraction, subtract_gathers
from gpu_epsi.survey.headers import trace_levels

BLOCK_SAMPLES = 1 << 24  # of gathers that are matched together
OVERLAP = 3  # gathers to each side of a block, which its filters see but do not answer for


def blocks(gathers: int, gather_samples: int) -> list[tuple[slice, slice]]:
    """Each block with its overlap, and its own part of that."""
    step = max(BLOCK_SAMPLES // gather_samples, 2 * OVERLAP)
    edges = np.linspace(0, gathers, -(-gathers // step) + 1).round().astype(int).tolist()
    return [(slice(low := max(a - OVERLAP, 0), b + OVERLAP), slice(a - low, b - low)) for a, b in zip(edges, edges[1:])]


def warn_of_idle(options: Subtraction, has_primaries: bool) -> None:
    if options.method == "pattern" and options.filter_length is not None:
        log.warning("%s", no_effect("--filter-length", "with --method pattern"))
    if options.method != "pattern" and has_primaries:
        log.warning("%s", no_effect("--primaries", "without --method pattern"))


def primaries_of(backend: Backend, data: np.ndarray, guides: Guides, dt: float, options: Subtraction) -> np.ndarray:
    if guides.mask is not None and not 0 <= guides.mask.min() <= guides.mask.max() <= 1 + 1e-5:
        raise EpsiError("The mask must lie between 0, where nothing is subtracted, and 1.")
    with single_threaded_blas(), backend.active():
        return data - subtract_gathers(backend, data, guides, dt, options) * data.any(axis=2, keepdims=True)


def _like(data: np.ndarray, value: Any, name: str) -> np.ndarray:
    """As `[gather, trace, time]`."""
    array = real_array(value, name)[0]
    if array.shape != data.shape or data.ndim == 0 or data.shape[-1] < 4:
        raise EpsiError(
            f"data and {name} must have the same shape [..., trace, time], "
            f"with several samples; they have {data.shape} and {array.shape}."
        )
    trace_levels(array.reshape(-1, array.shape[-1]), name=name)
    return array.reshape(-1, *(1, *array.shape)[-2:])


def _mask(data: np.ndarray, value: Any) -> np.ndarray:
    try:
        return _like(data, np.broadcast_to(to_host(value)[0].astype(np.float32), data.shape), "mask")
    except (ValueError, TypeError) as error:
        raise EpsiError(f"mask must hold numbers from 0 to 1, in a shape that broadcasts to {data.shape}.") from error


def _several(model: Any, data: np.ndarray) -> list[Any]:
    """A list is one model if it is the data's shape, written out as lists."""
    listed = isinstance(model, list | tuple) and len(model) and np.ndim(to_host(model[0])[0]) >= data.ndim
    return list(model) if listed else [model]


def subtract(
    data: Any,
    model: Any,
    dt: float | None = None,
    method: str = "huber",
    *,
    varying: bool = True,
    filter_length: float | None = None,
    dimensions: int | None = None,
    device: str = "auto",
    mask: Any = None,
    primaries: Any = None,
) -> Any:
    """Shape a model of the multiples that came from elsewhere to the data, and subtract it.

    Parameters
    ----------
    data : array [..., trace, time]
        NumPy or CuPy, in any unit; it is not modified.
    model : array [..., trace, time], or a list of them
        The predicted multiples, trace for trace, with any scale and wavelet. Several are fitted together.
    dt : float
        The sample interval, s. Required.
    method : str
        "huber" and "l2" shape the model with filters; "pattern" separates with prediction-error filters.
    varying : bool
        Whether the filters vary smoothly with time and place.
    filter_length : float, optional
        In seconds; by default two dominant periods.
    dimensions : int, optional
        For matching, 1 (time) or 2 (and offset). For patterns, 2 (within gathers) or 3 (across them too).
    device : str
        "auto", "cpu", "cuda" or "cuda:N".
    mask : array [..., trace, time], optional
        From 0, where nothing is fitted or subtracted, to 1. It may have any shape that broadcasts.
    primaries : array [..., trace, time], optional
        A model of the primaries, in any unit, from which the "pattern" method learns theirs.

    Returns
    -------
    array [..., trace, time]
        The primaries, of the data's shape, unit and kind.

    Examples
    --------
    >>> data = gpu_epsi.read("line.sgy").samples.reshape(20, 20, -1)
    >>> model = gpu_epsi.estimate_primaries(data, dt=0.004, dx=15.0).multiples
    >>> primaries = gpu_epsi.subtract(data, model, dt=0.004)

    References
    ----------
    Guitton (2005), Multidimensional seismic noise attenuation, PhD thesis, Stanford University.
    """
    dt = require_positive("dt", dt, "seconds")
    options = Subtraction(method, varying, filter_length, dimensions)
    data, restore = real_array(data, "data")
    models = [_like(data, one, "model") for one in _several(model, data)]
    guides = (
        None if mask is None else _mask(data, mask),
        None if primaries is None else _like(data, primaries, "primaries"),
    )
    refuse_time_first(data, "data")
    shape, real, data = data.shape, result_type(data), _like(data, data, "data")
    backend = select_backend(Settings(device=device).device)[0]
    out = np.empty(data.shape, real)
    warn_of_idle(options, primaries is not None)
    for block, own in blocks(len(data), data[0].size):
        parts: list[np.ndarray | None] = [
            None if array is None else array[block].astype(result_type(array)) for array in guides
        ]
        given = Guides([array[block].astype(result_type(array)) for array in models], *parts)
        out[block][own] = primaries_of(backend, data[block].astype(real), given, dt, options)[own]
    return restore(out.reshape(shape))
