"""Filters that shape one volume `[gather, trace, time]` to another, under the l2 or the Huber misfit.

The polish, adaptive subtraction and prediction-error filters all come from here. Normal equations are formed in double
precision, which is worth several dB. Guitton (2005), Multidimensional seismic noise attenuation, chapter 3.
"""

from dataclasses import dataclass

import numpy as np

from gpu_epsi.backends.interface import Array, Backend, Shape3
from gpu_epsi.wavefield.measures import evenly

STATIONARY_SAMPLES = 150_000  # enough for one filter
WINDOW_GATHERS = 3  # of those around a patch, this many are fitted
DESIGN_ELEMENTS = 1 << 23  # bounds the matrix of lagged samples


@dataclass(frozen=True)
class Matching:
    lags: np.ndarray  # [tap, 3]
    threshold: float | None = None  # Huber's, in the data's units; None is least squares
    passes: int = 4  # of reweighting
    damping: float = 1e-6  # of the mean diagonal
    patch: Shape3 = (1, 1, 1)  # samples that share a filter, where filters vary
    smoothing: int = 2  # a filter is fitted to a triangular window of this many patches to each side
    stiffness: float = 0.02  # pulls each filter to the stationary one, with this fraction of a mean window's weight
    caution: float = 0.0  # and by this much more for each unit of a window's ratio of primaries to multiples


def lag_box(time: int, traces: int = 0, gathers: int = 0) -> np.ndarray:
    """All lags up to these many to each side."""
    box = np.mgrid[-gathers : gathers + 1, -traces : traces + 1, -time : time + 1]
    return box.reshape(3, -1).T.astype(np.int32)


def _lagged(
    backend: Backend,
    model: Array,
    gather: np.ndarray,
    trace: np.ndarray,
    lags: np.ndarray,
    samples: int,
    dtype: type = np.float64,
) -> Array:
    """`[trace, tap, time]`: the model at each lag on the given traces, zero beyond its edges."""
    design = backend.zeros((len(gather), len(lags), samples), dtype)
    length = model.shape[2]
    for across in np.unique(lags[:, :2], axis=0):
        index = np.stack([gather, trace]) - across[:, None]
        clipped = np.clip(index, 0, np.array(model.shape[:2])[:, None] - 1)
        traces = model[tuple(backend.index(clipped))] * backend.upload((index == clipped).all(axis=0))[:, None]
        for tap in np.flatnonzero((lags[:, :2] == across).all(axis=1)).tolist():
            shift = int(lags[tap, 2])
            low, high = max(shift, 0), min(length + shift, length)
            if low < high:
                design[:, tap, low:high] = traces[:, low - shift : high - shift]
    return design


def _normal_equations(
    design: Array, target: Array, weight: Array, filters: Array, threshold: float | None
) -> tuple[Array, Array]:
    """For `design[..., tap, sample]`, reweighted by the residual that `filters` leave."""
    if threshold is not None and filters is not None:
        weight = weight / (abs(target - (filters[..., None, :] @ design)[..., 0, :]) / threshold).clip(1, None)
    weighted = design * weight[..., None, :]
    return weighted @ design.swapaxes(-1, -2), (weighted @ target[..., None])[..., 0]


def fit_stationary(backend: Backend, data: Array, model: Array, weight: Array, matching: Matching) -> np.ndarray:
    """One filter. `weight` is `[gather, trace, 1 or time]`; traces of no weight are left out."""
    gather, trace = np.nonzero(backend.download(weight.any(axis=2)))
    taps, samples = len(matching.lags), data.shape[2]
    wanted = max(1, min(STATIONARY_SAMPLES, DESIGN_ELEMENTS // taps) // samples)
    chosen = np.random.default_rng(0).permutation(len(gather))[:wanted]
    batches = np.array_split(
        chosen, max(1, min(len(chosen), 4 * len(chosen) * taps * samples // backend.batch_elements))
    )

    def gathered(batch: np.ndarray) -> tuple[Array, Array, Array]:
        index = tuple(backend.index(axis[batch]) for axis in (gather, trace))
        return (
            _lagged(backend, model, gather[batch], trace[batch], matching.lags, samples, backend.real),
            data[index],
            weight[index],
        )

    def equations(part: tuple[Array, Array, Array]) -> Array:
        """One trace's sums are short enough for single precision."""
        normal, right = _normal_equations(*part, filters, matching.threshold)
        return backend.xp.concatenate([normal, right[:, None]], axis=1).astype(np.float64).sum(axis=0)

    parts, found, filters = backend.map(gathered, batches), np.zeros(taps), None
    for _ in range(1 + matching.passes * (matching.threshold is not None)):
        sums = backend.download(sum(backend.map(equations, parts)))
        normal, right = sums[:-1], sums[-1]
        if normal.trace() > 0:
            found = np.linalg.solve(normal + matching.damping * normal.trace() / taps * np.eye(taps), right)
        filters = backend.upload(found)
    return found


def _triangle(count: int, half: int) -> np.ndarray:
    return np.maximum(0, 1 - np.abs(np.arange(count)[:, None] - np.arange(count)) / (half + 1))


def _pull(backend: Backend, normal: Array, matching: Matching) -> Array:
    """The weight that draws each window's filter to its prior."""
    level = backend.xp.trace(normal, axis1=2, axis2=3)[..., None, None] / normal.shape[2]
    damping = matching.damping * (level + level.mean()) + 1e-100
    return matching.stiffness * normal.mean(axis=(0, 1)) + damping * backend.xp.eye(normal.shape[2])


def _fit_window(
    backend: Backend,
    volumes: tuple[Array, Array, Array],
    gathers: np.ndarray,
    columns: range,
    matching: Matching,
    prior: Array,
) -> Array:
    """The filters `[trace patch, time patch, tap]` of the trace patches `columns`, from a few gathers."""
    data, model, weight = volumes
    xp, (_, width, height) = backend.xp, matching.patch
    rows = -(-data.shape[2] // height)
    gather, trace = (
        axis.ravel()
        for axis in np.meshgrid(gathers, np.arange(columns.start * width, columns.stop * width), indexing="ij")
    )
    exists = backend.upload(trace < data.shape[1])
    trace = np.minimum(trace, data.shape[1] - 1)
    index = backend.index(gather), backend.index(trace)

    def patches(array: Array) -> Array:
        split = array.reshape(len(gathers), len(columns), width, -1, rows, height)
        return split.transpose(1, 4, 3, 0, 2, 5).reshape(len(columns), rows, split.shape[3], -1)

    padded = backend.zeros((len(gather), 2, rows * height), np.float64)
    padded[:, 0, : data.shape[2]] = data[index]
    padded[:, 1, : data.shape[2]] = weight[index] * exists[:, None]
    both = patches(padded)
    design = patches(_lagged(backend, model, gather, trace, matching.lags, rows * height))
    across, down = (backend.upload(_triangle(count, matching.smoothing), np.float64) for count in (len(columns), rows))

    def smooth(array: Array) -> Array:
        array = down @ array.reshape(len(columns), rows, -1)
        return across @ array.reshape(len(columns), -1)

    filters = xp.tile(prior, (len(columns), rows, 1))
    if matching.caution:
        # A gain for whole traces cannot single out a primary, so it follows a drift along the gather freely.
        for _ in range(matching.passes if matching.threshold is not None else 1):
            equations = _normal_equations(design, both[:, :, 0], both[:, :, 1], filters, matching.threshold)
            normal, right = (smooth(part).reshape(part.shape).sum(axis=1, keepdims=True) for part in equations)
            energy = normal @ prior @ prior
            hold = matching.stiffness * energy.mean() + 1e-100
            filters = ((right @ prior + hold) / (energy + hold))[..., None] * prior
        prior = filters
    for _ in range(matching.passes if matching.threshold is not None else 1):
        equations = _normal_equations(design, both[:, :, 0], both[:, :, 1], filters, matching.threshold)
        normal, right = (smooth(part).reshape(part.shape) for part in equations)
        pull = _pull(backend, normal, matching)
        if matching.caution:
            shaped = (filters[:, :, None, :] @ design)[:, :, 0]
            left, taken = (smooth((both[:, :, 1] * part**2).sum(axis=2)) for part in (both[:, :, 0] - shaped, shaped))
            pull = pull + matching.caution * (left / (taken + 1e-6 * left + 1e-100))[..., None, None] * normal
        filters = backend.solve(normal + pull, right[..., None] + pull @ prior[..., None])[..., 0]
    return filters


def fit_varying(backend: Backend, data: Array, model: Array, weight: Array, matching: Matching) -> Array:
    """A bank `[gather patch, trace patch, time patch, tap]` that varies smoothly, because its windows overlap."""
    prior = backend.upload(fit_stationary(backend, data, model, weight, matching), np.float64)
    counts = [-(-size // patch) for size, patch in zip(data.shape, matching.patch)]
    bank = backend.xp.tile(prior.astype(backend.real), (*counts, 1))
    live = backend.download(weight.any(axis=2))
    depth, width, _ = matching.patch
    for block in range(counts[0]):
        start = max(0, block * depth - depth // 2)
        nearby = start + np.flatnonzero(live[start : (block + 1) * depth + depth // 2].any(axis=1))
        if len(nearby):
            gathers = nearby[evenly(len(nearby), WINDOW_GATHERS)]
            traces = np.flatnonzero(live[gathers].any(axis=0))
            columns = range(traces[0] // width, traces[-1] // width + 1)
            bank[block, columns.start : columns.stop] = _fit_window(
                backend, (data, model, weight), gathers, columns, matching, prior
            )
    return bank


def apply_filters(
    backend: Backend, model: Array, bank: Array, matching: Matching, adjoint: bool = False, out: Array = None
) -> Array:
    """`bank` is one filter on the host, or a bank from `fit_varying`."""
    patch = matching.patch
    if bank.ndim == 1:
        bank, patch = backend.upload(bank.reshape(1, 1, 1, -1)), model.shape
    out = backend.zeros(model.shape) if out is None else out
    backend.filter(model, bank, backend.upload(matching.lags, np.int32), patch, out, adjoint)
    return out
