"""The pilot: sparsity is needed only to find the wavelet, and a few gathers are enough for that."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.prediction.epsi import robust
from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.prediction.logbook import Controls
from gpu_epsi.wavefield.line import Line
from gpu_epsi.wavefield.upgoing import Source, Upgoing

GATHERS = 8
REFILL_STEPS = 15  # the wavelet's shape settles long before its scale


def pilot_wavelet(
    upgoing: Upgoing[Line], controls: Controls, steps: int, stage: str = "pilot", cube: Array = None, work: Array = None
) -> np.ndarray:
    """`cube` is the line on the device, if the caller has it, and `work` a spectrum that may be overwritten."""
    if controls.source:
        return controls.source.wavelet
    inversion = Inversion(upgoing, controls, upgoing.line.best_columns(GATHERS), cube=cube, work=work)
    robust.solve(inversion, stage, steps)
    return inversion.wavelet


def refilled(
    upgoing: Upgoing[Line],
    controls: Controls,
    default: int,
    finds_response: bool = False,
    cube: Array = None,
    work: Array = None,
) -> tuple[Upgoing[Line], int]:
    """With the near gap filled again from a rough wavelet; and the steps that are left of the route's budget."""
    logbook = controls.logbook
    if not controls.refill:
        return upgoing, logbook.budget(default, finds_response)
    budget = logbook.budget(default + REFILL_STEPS, finds_response)
    rough = pilot_wavelet(upgoing, controls, min(REFILL_STEPS, budget // 3), "first pilot", cube, work)
    return upgoing.with_patch(controls.refill(upgoing.line, Source(rough, upgoing.traits.lags))), budget - logbook.steps
