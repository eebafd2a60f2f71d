"""What a solve from Python gives, and its making from a line's run."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_epsi.api.arrays import Cube
from gpu_epsi.api.setup import Setup
from gpu_epsi.backends.selection import to_host
from gpu_epsi.pipeline.flags import refuse_without_wavelet
from gpu_epsi.pipeline.line_run import LineRun, Products
from gpu_epsi.pipeline.outcome import Outcome, StretchVerdict
from gpu_epsi.pipeline.products import FILLED, MODELLED_PRIMARIES, MULTIPLES, RECONSTRUCTED, RESPONSE, needs_response
from gpu_epsi.progress import Iteration, Progress, log, silent
from gpu_epsi.wavefield.job import Logbook

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `estimate_primaries` found. Cubes are of the data's shape and kind.

    Attributes
    ----------
    primaries, multiples : array [shot, receiver, time]
        In the data's unit. The primaries are the data minus the multiples, so they keep what no model explains.
        Both are zero where nothing was recorded, unlike `impulse_response`, `direct` and `filled`.
    wavelet : array [time]
        Samples at `dt`, in the data's unit. The water-layer method finds none, and gives one zero.
    wavelet_start : float
        The time of the wavelet's first sample, s.
    stop_reason : str
        Why the iterations ended: "sigma", "iterations", "stalled", "caller" or "no iterations".
    findings, decisions : tuple of str
        Warnings, and what was decided from the data, in plain words.
    verdict : str
        "good", "doubtful" or "poor", from evidence that did not steer the run.
    reasons : tuple of str
        For the verdict, the gravest first.
    multiples_left : float or None
        An estimate of their energy over that of the removed ones. None if none were removed.
    primaries_kept : float or None
        The least share of a planted primary that survived the whole route. None if there was no room for one.
    stretches : tuple
        For each run of shots: its `first_shot`, `last_shot`, `verdict`, `reasons` and `multiples_left`.
    edited_traces : tuple of (int, int)
        The shot and the receiver of each trace that was found to be bad.
    device : str
        "cpu" or "cuda".
    seconds, dt : float
        The time that the solve took, and the sample interval, s.
    """

    primaries: Any
    multiples: Any
    wavelet: Any
    wavelet_start: float
    stop_reason: str
    findings: tuple[str, ...]
    device: str
    seconds: float
    dt: float
    _product: Callable[[str], Any] = field(repr=False)
    _history: Callable[[], tuple[Iteration, ...]] = field(repr=False)
    primaries_kept: float | None
    decisions: tuple[str, ...]
    edited_traces: tuple[tuple[int, int], ...]
    verdict: str
    reasons: tuple[str, ...]
    multiples_left: float | None
    stretches: tuple[StretchVerdict, ...]

    @property
    def history(self) -> tuple[Iteration, ...]:
        """For each Lasso or pass, later ones too: its `stage`, `gradient_steps`, `residual` and `l1_norm`."""
        return self._history()

    @cached_property
    def impulse_response(self) -> Any:
        """The sparse g. A method that did not need it solves for it on first use, which takes longer than the run."""
        return self._product(RESPONSE)

    @cached_property
    def direct(self) -> Any:
        """The primaries as the model has them: the wavelet convolved with the impulse response."""
        return self._product(MODELLED_PRIMARIES)

    @cached_property
    def reconstructed(self) -> Any:
        """The data of the near gap, `[shot, offset, time]` from zero offset, for each shot that has live traces."""
        return self._product(RECONSTRUCTED)

    @cached_property
    def filled(self) -> Any:
        """The data, with the near gap, dead channels and missing shots as the solve last had them."""
        return self._product(FILLED)

    def plot(self, shot: int | None = None) -> "Figure":
        """Input, primaries and multiples of one shot on one colour scale, with the wavelet and the convergence."""
        from gpu_epsi.report.figures import main_figure  # Matplotlib is slow to load

        primaries, multiples, wavelet = (to_host(array)[0] for array in (self.primaries, self.multiples, self.wavelet))
        if shot is None:
            fold = primaries.any(axis=2).sum(axis=1)
            fullest = np.flatnonzero(fold == fold.max())
            shot = int(fullest[len(fullest) // 2])
        data = primaries[shot] + multiples[shot]
        return main_figure(data, primaries[shot], self.dt, (wavelet, self.wavelet_start), self.history, shot)


class _Runs:
    """The run that gave a result, and the later one that finds an impulse response where that had none."""

    def __init__(self, cube: Cube, setup: Setup, line: LineRun) -> None:
        self._cube, self._setup, self._first = cube, setup, line
        self._later: LineRun | None = None
        self.findings = list(setup.doubts)
        line.is_asked_again = True

    def traces(self, line: LineRun, name: str, progress: Progress = silent) -> np.ndarray:
        cube, plan, geometry = self._cube, line.plan, line.line.geometry
        shape = (len(geometry.shots), geometry.nearest, cube.shape[2]) if name == RECONSTRUCTED else cube.shape
        out = cube.traces.copy() if name == FILLED else np.zeros((shape[0] * shape[1], shape[2]), cube.traces.dtype)

        def keep(index: int, products: Products) -> None:
            rows = plan.near_places(*plan.members(index)) if name == RECONSTRUCTED else line.rows(name, index)
            out[rows] = products[name]

        list(line.run((name,), keep, progress))
        return out.reshape(shape)

    def _with_response(self) -> LineRun:
        first = self._first
        refuse_without_wavelet(first.job.settings)
        if first.job.solves_every_gather:
            return first
        if not self._later:  # the first one's surface has no square of all gathers
            wavelet = Outcome(first).wavelet().scaled(first.line.geometry.dx / first.calibration.peak)
            self._later = later = self._setup.line_run(self._setup.plan(wants_response=True), wants_response=True)
            later.calibration = first.calibration._replace(wavelet=wavelet if wavelet.samples.any() else None)
            later.job = replace(later.job, keeps_wavelet=True)
            later.is_asked_again, later.pilot = True, Logbook()
        return self._later

    def product(self, name: str) -> Any:
        line = self._with_response() if needs_response([name]) else self._first
        cube = self.traces(line, name)
        for finding in Outcome(line).findings():
            if all(finding.kind is not earlier.kind for earlier in self.findings):
                log.warning("%s", finding)
        return self._cube.restore(cube)

    def history(self) -> tuple[Iteration, ...]:
        rows = Outcome(self._first).history()
        taken = rows[-1].gradient_steps if rows else 0
        later = Outcome(self._later).history() if self._later else []
        return *rows, *(replace(row, gradient_steps=taken + row.gradient_steps) for row in later)


def result_of(cube: Cube, setup: Setup, line: LineRun, progress: Progress = silent) -> Result:
    """Run the line, and say what was found."""
    runs, restore, dt, receivers = _Runs(cube, setup, line), cube.restore, line.line.dt, cube.shape[1]
    multiples, outcome = runs.traces(line, MULTIPLES, progress), Outcome(line)
    runs.findings += outcome.findings()
    for decision in outcome.decisions():
        log.info("%s", decision)
    for finding in runs.findings:
        log.warning("%s", finding)
    verdict, wavelet = outcome.verdict(runs.findings), outcome.wavelet()
    assert verdict
    log.info("The result is %s. %s", verdict.grade, " ".join(verdict.reasons))
    return Result(
        primaries=restore(cube.traces.reshape(cube.shape) - multiples),
        multiples=restore(multiples),
        wavelet=restore(wavelet.samples.astype(cube.traces.dtype)),
        wavelet_start=wavelet.first * dt,
        stop_reason=outcome.stop_reason(),
        findings=tuple(map(str, runs.findings)),
        device=line.job.backend.name,
        seconds=line.seconds,
        dt=dt,
        primaries_kept=outcome.primaries_kept(),
        decisions=tuple(outcome.decisions()),
        edited_traces=tuple(divmod(trace, receivers) for trace in np.flatnonzero(line.line.edits.faults).tolist()),
        verdict=str(verdict.grade),
        reasons=tuple(verdict.reasons),
        multiples_left=verdict.multiples_left,
        stretches=tuple(outcome.stretches(lambda trace: trace // receivers)),
        _product=runs.product,
        _history=runs.history,
    )
