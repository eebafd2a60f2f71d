"""What is asked of a run, and what it writes down as it goes."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from gpu_epsi.backends.interface import Backend
from gpu_epsi.choices import METHODS, Method
from gpu_epsi.findings import Finding
from gpu_epsi.progress import Iteration, Progress, Stop, Stopwatch, log, silent
from gpu_epsi.settings import Settings


class Store(Protocol):
    def load(self, name: str) -> dict[str, np.ndarray] | None: ...

    def save(self, name: str, arrays: dict[str, np.ndarray]) -> None: ...


@dataclass
class Logbook:
    """The steps taken in one window, and its warnings. It is the only thing that stages write to."""

    progress: Progress = silent
    store: Store | None = None
    history: list[Iteration] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    derived: dict[str, float] = field(default_factory=dict)  # settings that came from the data
    stopwatch: Stopwatch = field(default_factory=lambda: Stopwatch(""))
    stop_reason: Stop = Stop.NOT_ITERATED
    overlaps: bool = False  # a search has found that a primary lies on a multiple
    resumes_any_length: bool = False  # a saved stage is used even if it went beyond the default budget
    planned: int = 1  # gradient steps

    @property
    def steps(self) -> int:
        return self.history[-1].gradient_steps if self.history else 0

    def begin(self, stage: str, fraction: float) -> None:
        self.stopwatch.begin(stage)
        self.progress(fraction, stage)

    def record(self, stage: str, steps: int, residual: float, l1_norm: float = 0.0) -> None:
        self.history.append(Iteration(stage, self.steps + steps, float(residual), float(l1_norm)))
        log.debug("%s", self.history[-1])
        self.progress(0.3 + 0.4 * min(1.0, self.steps / self.planned), stage)


@dataclass(frozen=True)
class Job:
    """The settings, the back end, and the logbook of the window at hand, which holds its checkpoint and progress."""

    settings: Settings
    backend: Backend
    wants_response: bool = False
    logbook: Logbook = field(default_factory=Logbook)
    keeps_wavelet: bool = False  # an earlier run has published it

    @property
    def method(self) -> Method:
        return METHODS[self.settings.method]

    @property
    def solves_every_gather(self) -> bool:
        """Whether iterations run on the whole square, and not on a pilot's few gathers."""
        return self.wants_response or self.method.iterates(self.settings)

    @property
    def share_without_response(self) -> float:
        """Of `--iterations`, for a stage that finds no impulse response. If one is wanted, most are left for that."""
        return 1 / 3 if self.wants_response else 1.0

    def writing_to(self, logbook: Logbook) -> "Job":
        return replace(self, logbook=logbook)

    def budget(self, default: int, share: float = 1.0) -> int:
        """The gradient steps of the next stage: its default, or that share of what `--iterations` has left."""
        allowed, taken = self.settings.iterations, self.logbook.steps
        steps = default if allowed is None else max(int(share * (allowed - taken)), min(allowed - taken, 1))
        self.logbook.planned = max(taken + steps, 1)
        return steps
