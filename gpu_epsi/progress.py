"""How a run speaks while it works: the log, a callback, and the history of its iterations."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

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
