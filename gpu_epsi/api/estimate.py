"""The Python entry point: a cube in, its primaries out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_epsi.api.arrays import surveyed
from gpu_epsi.api.setup import Setup
from gpu_epsi.backends.selection import to_host
from gpu_epsi.pipeline.flags import refuse_holding_nothing, refuse_impossible, refuse_without_wavelet
from gpu_epsi.pipeline.line_run import LineRun, Products
from gpu_epsi.pipeline.outcome import Outcome, StretchVerdict
from gpu_epsi.pipeline.products import MODELLED_PRIMARIES, needs_response
from gpu_epsi.progress import Iteration, Progress, Stopwatch, log, silent
from gpu_epsi.runtime.ranks import Ranks
from gpu_epsi.settings import Settings, given_or_default
from gpu_epsi.wavefield.job import Logbook

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `estimate_primaries` found. Cubes are of the data's shape and kind, and zero where nothing was recorded.

    Attributes
    ----------
    primaries, multiples : array [shot, receiver, time]
        In the data's unit. The primaries are the data minus the multiples, so they keep what no model explains.
    wavelet : array [time]
        Samples at `dt`, in the data's unit. The water-layer method finds none, and gives one zero.
    wavelet_start : float
        The time of the wavelet's first sample, s.
    history : tuple
        For each Lasso or pass: its `stage`, `gradient_steps`, `residual` and `l1_norm`.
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
    history: tuple[Iteration, ...]
    findings: tuple[str, ...]
    device: str
    seconds: float
    dt: float
    _product: Callable[[str], Any] = field(repr=False)
    primaries_kept: float | None
    decisions: tuple[str, ...]
    edited_traces: tuple[tuple[int, int], ...]
    verdict: str
    reasons: tuple[str, ...]
    multiples_left: float | None
    stretches: tuple[StretchVerdict, ...]

    @cached_property
    def impulse_response(self) -> Any:
        """The sparse g. A method that did not need it solves for it on first use, which takes longer than the run."""
        return self._product("impulse_response")

    @cached_property
    def direct(self) -> Any:
        """The primaries as the model has them: the wavelet convolved with the impulse response."""
        return self._product(MODELLED_PRIMARIES)

    @cached_property
    def reconstructed(self) -> Any:
        """The data of the near gap, `[shot, offset, time]` from zero offset, for each shot that has live traces."""
        return self._product("reconstructed")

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


def estimate_primaries(
    data: Any,
    dt: float | None = None,
    dx: float | None = None,
    *,
    recorded: Any = None,
    settings: Settings | None = None,
    near_offset: float | None = None,
    shot_spacing: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """Remove the surface multiples from shot gathers, raw or modelled.

    Parameters
    ----------
    data : array [shot, receiver, time]
        NumPy or CuPy, in any unit; it is not modified. Shots and receivers lie on the same stations. With
        `near_offset`, the second axis is a streamer's channel instead. A single shot is solved as a flat earth.
    dt : float
        The sample interval, s. Required.
    dx : float
        The distance between stations or channels, m. Required.
    recorded : bool array [shot, receiver], optional
        The traces that exist. All-zero traces count as missing too.
    settings : Settings, optional
        The defaults need no tuning.
    near_offset : float, optional
        The first channel's offset, m; the others lie at `near_offset + channel * dx`. Negative for a split spread.
    shot_spacing : float, optional
        The distance between a streamer's shots, m.
    progress : callable, optional
        Called often, with the fraction done and the stage's name.

    Returns
    -------
    Result
        Its `primaries` and `multiples` are like `data`.

    Examples
    --------
    >>> data = gpu_epsi.read("line.sgy").samples.reshape(20, 20, -1)
    >>> gpu_epsi.estimate_primaries(data, dt=0.004, dx=15.0).primaries.shape == data.shape
    True

    References
    ----------
    Lin and Herrmann (2013), Robust estimation of primaries by sparse inversion via one-norm minimization, Geophysics.
    Wiggins (1988), Attenuation of complex water-bottom multiples by wave-equation-based prediction and subtraction,
    Geophysics.
    """
    settings = given_or_default(settings)
    cube = surveyed(data, dt, dx, recorded, near_offset, shot_spacing, keep_faint=settings.editing)
    refuse_holding_nothing(settings)
    refuse_impossible(settings, cube.line)
    setup = Setup(cube.line, settings, list(cube.line.geometry.provenance.doubts), Ranks(), Stopwatch(""))
    traces, whole, restore = cube.traces, setup.line, cube.restore
    geometry, dt = whole.geometry, whole.dt

    def product(line: LineRun, name: str, progress: Progress = silent) -> np.ndarray:
        plan = line.plan
        near = name == "reconstructed"
        out = np.zeros((len(geometry.shots) * geometry.nearest if near else len(traces), cube.shape[2]), traces.dtype)

        def keep(index: int, products: Products) -> None:
            window, owned = plan.members(index)
            out[plan.near_places(window, owned) if near else window.trace[owned]] = products[name]

        list(line.run((name,), keep, progress))
        return out.reshape((len(geometry.shots), geometry.nearest, cube.shape[2]) if near else cube.shape)

    line = setup.line_run(setup.plan(wants_response=False), wants_response=False)
    line.is_asked_again = True
    multiples, outcome = product(line, "multiples", progress or silent), Outcome(line)
    wavelet, findings = outcome.wavelet(), [*setup.doubts, *outcome.findings()]
    for decision in outcome.decisions():
        log.info("%s", decision)
    for finding in findings:
        log.warning("%s", finding)
    verdict, runs = outcome.verdict(findings), {False: line}
    assert verdict
    log.info("The result is %s. %s", verdict.grade, " ".join(verdict.reasons))

    def later_product(name: str) -> Any:
        if wants_response := needs_response([name]):
            refuse_without_wavelet(settings)
        another = wants_response and not line.job.solves_every_gather  # its surface has no square of all gathers
        if another and True not in runs:
            runs[True] = later = setup.line_run(setup.plan(wants_response=True), wants_response=True)
            published = wavelet.scaled(geometry.dx / line.calibration.peak) if wavelet.samples.any() else None
            later.is_asked_again = True
            later.calibration, later.pilot = line.calibration._replace(wavelet=published), Logbook()
        cube = product(later := runs[another], name)
        for finding in Outcome(later).findings():
            if all(finding.kind is not earlier.kind for earlier in findings):
                log.warning("%s", finding)
        return restore(cube)

    return Result(
        restore(traces.reshape(cube.shape) - multiples),
        restore(multiples),
        restore(wavelet.samples.astype(traces.dtype)),
        wavelet.first * dt,
        tuple(outcome.history()),
        tuple(map(str, findings)),
        line.job.backend.name,
        line.seconds,
        dt,
        later_product,
        outcome.primaries_kept(),
        tuple(outcome.decisions()),
        tuple(divmod(trace, cube.shape[1]) for trace in np.flatnonzero(whole.edits.faults).tolist()),
        str(verdict.grade),
        tuple(verdict.reasons),
        verdict.multiples_left,
        tuple(outcome.stretches(lambda trace: trace // cube.shape[1])),
    )
