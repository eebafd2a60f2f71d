"""How a run speaks while it works: the log, a callback, the history of its iterations, and its times."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

log = logging.getLogger("gpu_epsi")
log.addHandler(logging.NullHandler())
STAGE_BEGINS = "Stage: %s"  # logged for profilers
Progress = Callable[[float, str], object]  # the fraction done, and the stage


def silent(fraction: float, stage: str) -> None:
    """The default progress callback."""


def part_of(progress: Progress, start: float, end: float, prefix: str = "") -> Progress:
    return lambda fraction, stage: progress(float(start + (end - start) * fraction), prefix + stage)


class Stop(Enum):
    """Why the last iterations ended."""

    NOT_ITERATED = "no iterations"
    SIGMA = "sigma"
    ITERATIONS = "iterations"
    STALLED = "stalled"
    CALLER = "caller"
    UNKNOWN = "unknown"  # an earlier release's checkpoint does not say


@dataclass(frozen=True)
class Iteration:
    """The state after one Lasso, greedy update or SRME pass."""

    stage: str
    gradient_steps: int  # since the solve began
    residual: float  # relative to the data of this stage
    l1_norm: float  # the radius of the l1 ball, or the norm of a greedy response; zero for SRME


class Stopwatch:
    """Seconds by stage. Each stage lasts until the next begins."""

    def __init__(self, stage: str) -> None:
        self._seconds, self._stage, self._begun = dict[str, float](), stage, time.perf_counter()
        log.debug(STAGE_BEGINS, stage)

    def _add(self) -> None:
        now = time.perf_counter()
        if self._stage:
            self._seconds[self._stage] = self._seconds.get(self._stage, 0.0) + now - self._begun
        self._begun = now

    def begin(self, stage: str) -> None:
        log.debug(STAGE_BEGINS, stage)
        self._add()
        self._stage = stage

    def stop(self) -> None:
        self._add()
        self._stage = ""

    def read(self) -> dict[str, float]:
        self._add()
        return dict(self._seconds)
