"""One filter for each model under Huber's misfit, for volumes of which neither geometry nor gain is known.

Guitton (2005), Multidimensional seismic noise attenuation, chapter 3.
"""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.subtraction.matching import Term, lagged, reweighted
from gpu_epsi.wavefield.measures import evenly

KNEE = 0.01  # of the data's peak: a larger residual counts as a primary
ROUNDS = 16  # one filter is cheap, so it is reweighted to convergence
FITTED_SAMPLES = 50_000  # enough for one filter


def matching_filters(
    backend: Backend, data: Array, terms: list[Term], weight: Array, robust: bool = True
) -> list[np.ndarray]:
    """The taps of each term. `data[gather, trace, time]` have a peak of about one, and `weight` is like them.

    No lag reaches another gather. Unless it is `robust`, the fit is by least squares.
    """
    samples, terms = data.shape[2], [*terms, Term.in_time(data, np.zeros(1, int))]
    gather, trace = np.nonzero(backend.download(weight.max(axis=2)))
    chosen = evenly(len(gather), max(1, FITTED_SAMPLES // samples))
    gather, trace = gather[chosen], trace[chosen]
    reach = max(int(np.abs(term.lags[:, 1]).max()) for term in terms)
    around = trace[:, None] + np.arange(-reach, reach + 1)
    cells = backend.index(gather[:, None]), backend.index(around.clip(0, data.shape[1] - 1))
    inside = backend.upload(((around >= 0) & (around < data.shape[1]))[..., None])
    terms = [term._replace(traces=term.traces[cells] * inside) for term in terms]  # a small gather for each trace
    columns = backend.xp.ascontiguousarray(lagged(backend, terms, np.arange(len(gather)), samples)[:, :, reach])
    weight = weight[backend.index(gather), backend.index(trace)]

    def hubers(left: Array, number: int) -> Array:
        return weight / (abs(left) / KNEE).clip(1, None) if number else weight

    taps = reweighted(backend, columns, hubers, 1 + ROUNDS * robust)[0]
    return np.split(
        backend.download(taps).astype(float), np.cumsum([len(term.lags) for term in terms[:-2]]).astype(int)
    )
