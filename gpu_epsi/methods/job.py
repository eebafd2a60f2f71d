"""What a solve carries besides its data: settings, device, progress, findings and saved state."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from gpu_epsi.backends.interface import Backend
from gpu_epsi.errors import EpsiError
from gpu_epsi.methods.settings import Settings

log = logging.getLogger("gpu_epsi")
log.addHandler(logging.NullHandler())
Progress = Callable[[float, str], object]  # the fraction done, and the stage


def silent(fraction: float, stage: str) -> None:
    """The default progress callback."""


@dataclass(frozen=True)
class Iteration:
    """The state after one Lasso, greedy update or SRME pass."""

    stage: str
    gradient_steps: int  # since the solve began
    residual: float  # relative to the data of this stage
    l1_norm: float  # the radius of the l1 ball, for data of unit peak; zero where there is none


class Store(Protocol):
    def load(self, name: str) -> dict[str, np.ndarray] | None: ...

    def save(self, name: str, arrays: dict[str, np.ndarray]) -> None: ...

    def within(self, prefix: str) -> "Store": ...


@dataclass(frozen=True)
class Source:
    """A wavelet and the filter that polished its multiples: found once, they serve all along a line."""

    wavelet: np.ndarray
    lags: np.ndarray
    shaping: np.ndarray | None = None


@dataclass
class Job:
    settings: Settings
    backend: Backend
    progress: Progress = silent
    store: Store | None = None
    source: Source | None = None
    wants_response: bool = False
    raw_because: str | None = None  # empty for modelled data, and None until it is decided
    raw: bool = False
    planned_steps: int = 1
    history: list[Iteration] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)

    @property
    def steps(self) -> int:
        return self.history[-1].gradient_steps if self.history else 0

    def budget(self, default: int, finds_response: bool = False) -> int:
        """The gradient steps of the method. If it finds no response and one is wanted, most are left for that."""
        given = self.settings.iterations
        self.planned_steps = given or default
        if not given or finds_response or not self.wants_response:
            return self.planned_steps
        if given < 2:
            raise EpsiError("One iteration leaves no step to find the impulse response: allow at least two.")
        return max(given // 3, 1)

    def response_budget(self, default: int) -> int:
        """What `budget` left. A response that is first asked for after the solve has a whole budget of its own."""
        given = self.settings.iterations
        steps = given - self.steps if given and self.wants_response else given or default
        self.planned_steps = self.steps + steps
        return steps

    def record(self, stage: str, steps: int, residual: float, l1_norm: float = 0.0) -> None:
        self.history.append(Iteration(stage, self.steps + steps, float(residual), float(l1_norm)))
        log.debug("%s", self.history[-1])
        self.progress(0.9 * min(1.0, self.steps / self.planned_steps), stage)

    def note(self, finding: str) -> None:
        if finding not in self.findings:
            self.findings.append(finding)
