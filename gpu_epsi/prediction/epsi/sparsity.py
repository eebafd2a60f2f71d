"""The filter on some multiples that leaves the sparsest primaries.

Least energy, and l1 too, shrink a primary that lies on a multiple. A concave sum over the envelope does not: it would
rather cancel many events whole than make one smaller. But it hangs on fewer samples, and so is less sure. So the fit
by l1 stands as far as the two agree, as in Hausman's (1978) test.
"""

import numpy as np
import scipy.fft

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.volumes import filtered
from gpu_epsi.subtraction.matching import Term, lagged, reweighted

POWER = 0.5  # of the envelope
FAINT, KNEE = 3e-3, 1e-3  # of the data's peak: below these the concave measure, and l1, turn into energy
AGREED = (0.03, 0.06)  # differences between the two fits' multiples, over which the concave one takes over
STRIDE = 1.7  # a reweighted step falls short; any factor under two still lowers the measure


def _analytic(backend: Backend, traces: Array) -> Array:
    """From `[trace, time]` to `[real or imaginary, trace, time]`."""
    padded = scipy.fft.next_fast_len(traces.shape[1] * 9 // 8, real=True)
    return backend.xp.stack([traces, filtered(backend, traces, np.full(padded // 2 + 1, -1j), padded)])


def sparsest_filter(
    backend: Backend,
    data: Array,
    multiples: Array,
    weight: Array,
    lags: np.ndarray,
    rounds: int,
    overlaps: bool = False,
) -> np.ndarray:
    """The taps at `lags`, by so many reweightings from a single one at lag zero. Arrays are `[trace, time]`.

    It is fitted to what that one leaves, so it stays near one at frequencies about which the data say little.
    Where a search has shown that a primary `overlaps` a multiple, the envelope's logarithm alone decides.
    """
    xp, peak = backend.xp, abs(data).max() + backend.tiny
    model, left = _analytic(backend, multiples / peak), _analytic(backend, (data - multiples) / peak)
    columns = lagged(
        backend, [Term.in_time(model, lags), Term.in_time(left, np.zeros(1, int))], np.arange(2), data.shape[1]
    )

    def by_envelope(left: Array, _: int) -> Array:
        return xp.broadcast_to(
            weight * ((left * left).sum(axis=0) + FAINT**2) ** (-1 if overlaps else POWER / 2 - 1), left.shape
        )

    concave, sparsest = reweighted(backend, columns, by_envelope, rounds, STRIDE)
    if overlaps:
        return backend.download(concave).astype(float) + (lags == 0)
    real = xp.ascontiguousarray(columns[:, :1])
    convex, surest = reweighted(backend, real, lambda left, _: weight / abs(left).clip(KNEE, None), rounds, STRIDE)
    apart = xp.sqrt((weight * (sparsest[0] - surest[0]) ** 2).sum() / ((weight * model[0] ** 2).sum() + backend.tiny))
    share = ((apart - AGREED[0]) / (AGREED[1] - AGREED[0])).clip(0, 1)
    return backend.download(convex + share * (concave - convex)).astype(float) + (lags == 0)
