"""What a prediction is told, what it writes down as it goes, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.errors import EpsiError
from gpu_epsi.findings import Finding
from gpu_epsi.progress import Iteration, Progress, Stopwatch, log, silent
from gpu_epsi.settings import Settings
from gpu_epsi.wavefield.line import Line, Patch
from gpu_epsi.wavefield.upgoing import SignalTraits, Source, Upgoing


class Store(Protocol):
    def load(self, name: str) -> dict[str, np.ndarray] | None: ...

    def save(self, name: str, arrays: dict[str, np.ndarray]) -> None: ...

    def within(self, prefix: str) -> "Store": ...


@dataclass
class Logbook:
    """The steps taken and allowed in one window, and its warnings. It is the only thing that stages write to."""

    allowed: int | None = None  # gradient steps of all stages together
    wants_response: bool = False
    progress: Progress = silent
    store: Store | None = None
    planned: int = 1
    history: list[Iteration] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    stopwatch: Stopwatch = field(default_factory=lambda: Stopwatch("conditioning"))

    @property
    def steps(self) -> int:
        return self.history[-1].gradient_steps if self.history else 0

    def budget(self, default: int, finds_response: bool = False) -> int:
        """The gradient steps of the method. If it finds no response and one is wanted, most are left for that."""
        self.planned = self.allowed or default
        if not self.allowed or finds_response or not self.wants_response:
            return self.planned
        if self.allowed < 2:
            raise EpsiError("One iteration leaves no step to find the impulse response: allow at least two.")
        return max(self.allowed // 3, 1)

    def response_budget(self, default: int) -> int:
        """What `budget` left. A response that is first asked for after the solve has a whole budget of its own."""
        steps = self.allowed - self.steps if self.allowed and self.wants_response else self.allowed or default
        self.planned = self.steps + steps
        return steps

    def record(self, stage: str, steps: int, residual: float, l1_norm: float = 0.0) -> None:
        self.history.append(Iteration(stage, self.steps + steps, float(residual), float(l1_norm)))
        log.debug("%s", self.history[-1])
        self.progress(0.9 * min(1.0, self.steps / self.planned), stage)


class EarlierStages(NamedTuple):
    """What the pipeline lends to the routes that go back to conditioning or infill once they know more."""

    measure: Callable[[Line], SignalTraits]  # for a coarser grid
    interpolate: Callable[[Line], Line]  # a coarser grid's stations, in the array that is given
    refill: Callable[[Line, Source], Patch] | None  # the near gap, given a rough wavelet


@dataclass(frozen=True)
class Controls:
    settings: Settings
    logbook: Logbook = field(default_factory=Logbook)
    source: Source | None = None  # if it is known from elsewhere on the line
    raw: bool = False
    earlier: EarlierStages | None = None

    @property
    def stages(self) -> EarlierStages:
        assert self.earlier, "a route that goes back to the earlier stages must be given them"
        return self.earlier

    @property
    def refill(self) -> Callable[[Line, Source], Patch] | None:
        return self.earlier.refill if self.earlier else None


class Estimate(NamedTuple):
    """Its arrays are like the line's."""

    multiples: Array
    wavelet: np.ndarray
    upgoing: Upgoing[Line]  # with the traces that the route found again
    response: Array = None  # sparse, where the route finds one


class Route(NamedTuple):
    """One way from a filled line to its multiples, and all that the pipeline and the memory plan must know of it."""

    predict: Callable[[Upgoing[Line], Controls], Estimate]
    cubes: float  # arrays the size of the line that it holds on the device, with a spectrum as one and a half
    shares_wavelet: bool = True  # one wavelet, found in a few windows, serves all of a long line
    keeps_scale: bool = False  # it uses that wavelet as it is, so the filter that polishes its multiples is shared too
    # Where one linear solve does the rest, the wavelet alone: it may then come from a part of the line.
    find_wavelet: Callable[[Upgoing[Line], Controls], np.ndarray] | None = None
