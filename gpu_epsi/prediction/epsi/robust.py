"""Robust EPSI: minimise |g|_1 subject to |d - A(q) g| <= sigma |d|, alternating Lassos and wavelet fits."""

from collections.abc import Callable, Iterator

import numpy as np

from gpu_epsi.findings import Finding, Kind
from gpu_epsi.operators.curvelets import CurveletFrame
from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.prediction.epsi.saving import restore, saved_arrays
from gpu_epsi.progress import Stop

LASSO_STEPS = 5  # longer Lassos converge more slowly, because the wavelet is refitted less often
STALL_LASSOS, STALL_GAIN = 3, 0.96  # stalled: this many Lassos did not bring the residual below this fraction
POOR_FIT = 0.15  # a stall this far above the target deserves a warning
GROWTH_LIMITS = (0.15, 0.3, 0.45), (0.3, 0.03, 0.0)  # shares of g that are not zero, and the growth that each allows
DENSITY_STRIDE = 3
REACHED = 1.02  # Newton's method nears sigma from above and never crosses it
DEBIAS_STEPS = 4  # of the curvelets' budget, if that is at least five times as long
Row = tuple[int, float, float]  # the steps of a Lasso, and the residual and radius after it
Cycle = Callable[[Inversion, int], None]  # a Lasso of so many steps, and what follows it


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


class Stage:
    """A run of Lassos on one inversion, from its state or from the checkpoint of this name."""

    def __init__(self, inversion: Inversion, name: str, budget: int, cycle: Cycle = lasso_and_wavelet) -> None:
        """A checkpoint is used unless it went further than `budget` gradient steps, or than sigma, would allow."""
        self.inversion, self.name, self.cycle, self._rows = inversion, name, cycle, list[Row]()
        self._judged_from, logbook = 0, inversion.logbook
        saved = logbook.store.load(name) if logbook.store else None
        most = np.inf if logbook.resumes_any_length and inversion.settings.iterations is None else budget
        if saved and saved["history"][:, 0].sum() <= most and not any(map(self._reaches, saved["history"][:-1, 1])):
            restore(inversion, saved)
            self._rows = [(int(steps), residual, radius) for steps, residual, radius in saved["history"].tolist()]
            for row in self._rows:
                logbook.record(name, *row)
        self._is_resumed = bool(self._rows)

    @property
    def steps(self) -> int:
        return sum(row[0] for row in self._rows)

    def _reaches(self, residual: float) -> bool:
        return residual <= REACHED * target_residual(self.inversion)

    def _reason_to_stop(self, budget: int) -> Stop | None:
        residuals = [row[1] for row in self._rows]
        if residuals and self._reaches(residuals[-1]):
            return Stop.SIGMA
        if self.steps >= budget:
            return Stop.ITERATIONS
        return Stop.STALLED if self.inversion.settings.stall and _stalled(residuals[self._judged_from :]) else None

    def forget_stall(self) -> None:
        self._judged_from = len(self._rows)

    def lassos(self, budget: int) -> Iterator[Inversion]:
        """Yield the inversion as it was resumed, and after each, until the stage has taken `budget` steps in all."""
        inversion, logbook = self.inversion, self.inversion.logbook
        if not inversion.wavelet.any():
            inversion.calibrate()
        inversion.set_wavelet(inversion.wavelet)
        inversion.lasso.refresh()
        if self._is_resumed:
            self._is_resumed = False
            yield inversion
        while not (reason := self._reason_to_stop(budget)):
            steps = min(LASSO_STEPS, budget - self.steps)
            self.cycle(inversion, steps)
            self._rows.append((steps, inversion.residual, inversion.radius))
            if logbook.store:
                logbook.store.save(self.name, saved_arrays(inversion) | {"history": np.array(self._rows)})
            logbook.record(self.name, *self._rows[-1])
            yield inversion
        logbook.stop_reason = reason
        expected = inversion.square.point_source and inversion.receivers is not None  # of a raw record's pilot
        if reason is Stop.STALLED and inversion.residual > target_residual(inversion) + POOR_FIT and not expected:
            logbook.findings.append(Finding(Kind.STALLED, (inversion.residual,)))

    def to_the_end(self, budget: int) -> Iterator[Inversion]:
        """The same; but with curvelets the last steps give back what the l1 ball shrank."""
        inversion = self.inversion
        frame = inversion.framed.frame if inversion.framed and budget >= 5 * DEBIAS_STEPS else None
        yield from self.lassos(budget - DEBIAS_STEPS * isinstance(frame, CurveletFrame))
        if isinstance(frame, CurveletFrame):
            inversion.lasso.debias(frame.envelope(inversion.model) ** 0.5, DEBIAS_STEPS)
            inversion.radius = inversion.backend.magnitudes(inversion.model)[0]
            inversion.logbook.record(self.name, DEBIAS_STEPS, inversion.residual, inversion.radius)
            yield inversion


def solve(inversion: Inversion, stage: str, budget: int) -> None:
    """A whole stage, of at most `budget` gradient steps."""
    for _ in Stage(inversion, stage, budget).to_the_end(budget):
        pass
