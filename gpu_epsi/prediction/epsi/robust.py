"""Robust EPSI: minimise |g|_1 subject to |d - A(q) g| <= sigma |d|, alternating Lassos and wavelet fits."""

from collections.abc import Callable

import numpy as np

from gpu_epsi.findings import Finding, Kind
from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.prediction.epsi.saving import restore, saved_arrays

LASSO_STEPS = 5  # longer Lassos converge more slowly, because the wavelet is refitted less often
STALL_LASSOS, STALL_GAIN = 3, 0.96  # stalled: this many Lassos did not bring the residual below this fraction
POOR_FIT = 0.15  # a stall this far above the target deserves a warning
GROWTH_LIMITS = (0.15, 0.3, 0.45), (0.3, 0.03, 0.0)  # shares of g that are not zero, and the growth that each allows
DENSITY_STRIDE = 3
REACHED = 1.02  # Newton's method nears sigma from above and never crosses it
DEBIAS_STEPS = 4  # of a frame's budget, if that is at least five times as long
Row = tuple[int, float, float]  # the steps of a Lasso, and the residual and radius after it


def target_residual(inversion: Inversion) -> float:
    sigma = inversion.settings.sigma
    return max(inversion.least_sigma, inversion.traits.noise) if sigma is None else sigma


def _stalled(residuals: list[float]) -> bool:
    earlier, latest = residuals[:-STALL_LASSOS], residuals[-STALL_LASSOS:]
    return bool(earlier) and min(latest) > STALL_GAIN * min(earlier)


def lasso(inversion: Inversion, steps: int, growth: float = 1.0) -> None:
    """Grow the l1 ball by Newton's step towards sigma, and take gradient steps inside it."""
    increment = inversion.lasso.pareto_increment(target_residual(inversion) * inversion.data_norm)
    # If sigma is out of reach the Pareto curve flattens, and Newton's step would take all sparsity away.
    spread = inversion.square.spread[:, slice(None) if inversion.receivers is None else inversion.receivers]
    density = float((inversion.model[::DENSITY_STRIDE] != 0).mean()) / float(spread.mean())
    limit = np.interp(density, *GROWTH_LIMITS) * inversion.radius if density > GROWTH_LIMITS[0][0] else np.inf
    inversion.radius = float(max(inversion.radius + min(growth * increment, limit), 0.0))
    for _ in range(steps):
        inversion.lasso.advance(inversion.radius)


def lasso_and_wavelet(inversion: Inversion, steps: int) -> None:
    lasso(inversion, steps)
    inversion.update_wavelet()


def _save(inversion: Inversion, stage: str, rows: list[Row]) -> None:
    if store := inversion.logbook.store:
        store.save(stage, saved_arrays(inversion) | {"history": np.array(rows)})


def _resume(inversion: Inversion, stage: str, budget: int) -> list[Row]:
    saved = inversion.logbook.store.load(stage) if inversion.logbook.store else None
    if saved is None or saved["history"][:, 0].sum() > budget:
        return []
    restore(inversion, saved)
    rows = [(int(steps), residual, radius) for steps, residual, radius in saved["history"].tolist()]
    for row in rows:
        inversion.logbook.record(stage, *row)
    return rows


def solve(
    inversion: Inversion, stage: str, budget: int, cycle: Callable[[Inversion, int], None] = lasso_and_wavelet
) -> None:
    """Continue from the inversion's state, or from the stage's checkpoint, for at most `budget` gradient steps."""
    debiased = inversion.framed if budget >= 5 * DEBIAS_STEPS else None
    budget -= DEBIAS_STEPS if debiased else 0
    rows = _resume(inversion, stage, budget)
    if not inversion.wavelet.any():
        inversion.calibrate()
    inversion.set_wavelet(inversion.wavelet)
    inversion.lasso.refresh()
    while (steps := min(LASSO_STEPS, budget - sum(row[0] for row in rows))) > 0:
        if rows and rows[-1][1] <= REACHED * target_residual(inversion):
            break
        if _stalled([row[1] for row in rows]):
            expected = inversion.square.point_source and inversion.receivers is not None  # of a raw record's pilot
            if rows[-1][1] > target_residual(inversion) + POOR_FIT and not expected:
                inversion.logbook.findings.append(Finding(Kind.STALLED, (rows[-1][1],)))
            break
        cycle(inversion, steps)
        rows.append((steps, inversion.residual, inversion.radius))
        _save(inversion, stage, rows)
        inversion.logbook.record(stage, *rows[-1])
    if debiased:
        inversion.lasso.debias(debiased.frame.envelope(inversion.model) ** 0.5, DEBIAS_STEPS)
        inversion.radius = inversion.backend.magnitudes(inversion.model)[0]
        inversion.logbook.record(stage, DEBIAS_STEPS, inversion.residual, inversion.radius)
