"""An inversion as arrays for a checkpoint. They say on which grid the response lies, so any other can take it."""

import numpy as np

from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.wavefield.wavelet import Wavelet


def _axes(inversion: Inversion) -> dict[str, np.ndarray]:
    """Where the response's rows and columns lie along the line, m."""
    square = inversion.square
    half = square.step * square.offsets / 2
    receivers = (square.midpoints - half)[0]
    rows = (square.midpoints + half)[:, 0] if len(receivers) > 1 else 2 * half[:, 0]
    return {"shots": rows, "receivers": receivers if inversion.receivers is None else receivers[inversion.receivers]}


def _peak(inversion: Inversion) -> float:
    return inversion.backend.magnitudes(inversion.square.cube)[1]


def saved_arrays(inversion: Inversion) -> dict[str, np.ndarray]:
    model, wavelet = inversion.backend.download(inversion.model), inversion.found_wavelet()
    support = np.flatnonzero(model)
    arrays = {"support": support, "values": model.ravel()[support], "shape": np.array(model.shape), **_axes(inversion)}
    numbers = {
        "first_lag": wavelet.first,
        "step": inversion.lasso.step,
        "radius": inversion.radius,
        "peak": _peak(inversion),
        "is_ambiguous": inversion.is_ambiguous,
    }
    if inversion.updated is not None:
        arrays["fill"] = inversion.backend.download(inversion.updated_traces())
    return arrays | {"wavelet": wavelet.samples} | {name: np.array(value) for name, value in numbers.items()}


def _nearest(saved: np.ndarray, own: np.ndarray, step: float) -> np.ndarray:
    """For each saved position, the index of its own, or -1."""
    index = np.abs(saved[:, None] - own).argmin(axis=1)
    return np.where(np.abs(own[index] - saved) < step / 2, index, -1)


def restore(inversion: Inversion, saved: dict[str, np.ndarray]) -> None:
    """On another grid, or without the l1 ball's radius, the response is only a start; its wavelet is refitted."""
    backend, axes, model = inversion.backend, _axes(inversion), np.zeros(inversion.model.shape, inversion.model.dtype)
    inversion.start_with(Wavelet(saved["wavelet"], int(saved["first_lag"])).scaled(_peak(inversion) / saved["peak"]))
    inversion.is_ambiguous |= bool(saved.get("is_ambiguous", False))
    same = tuple(saved["shape"]) == model.shape and all(np.allclose(saved[name], own) for name, own in axes.items())
    if same and "radius" in saved:
        model.ravel()[saved["support"]] = saved["values"]
        inversion.model[...] = backend.upload(model)
        inversion.lasso.step, inversion.radius = float(saved["step"]), float(saved["radius"])
        if "fill" in saved:
            inversion.accept(backend.upload(saved["fill"]))
    elif len(saved["support"]) and len(saved["shape"]) == 3 and not inversion.framed:
        time, *cells = np.unravel_index(saved["support"], saved["shape"])
        row, column = (
            _nearest(saved[name], own, inversion.square.step)[cell] for (name, own), cell in zip(axes.items(), cells)
        )
        inside = (time < len(model)) & (row >= 0) & (column >= 0)
        model[time[inside], row[inside], column[inside]] = saved["values"][inside]
        if model.any():
            if not inversion.holds_wavelet:
                inversion.wavelet = np.zeros(len(inversion.lags))
            inversion.start_from(backend.upload(model))
