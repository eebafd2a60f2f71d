"""How far the estimate of one window has come."""

from dataclasses import dataclass

from gpu_epsi.backends.interface import Array
from gpu_epsi.wavefield.layered import LayeredEarth
from gpu_epsi.wavefield.model import Traces
from gpu_epsi.wavefield.surface import Surface
from gpu_epsi.wavefield.wavelet import Wavelet


@dataclass(frozen=True, eq=False)
class State:
    """Updates pass it on, and predictions are made from the last one."""

    surface: Surface
    wavelet: Wavelet | None = None
    earth: LayeredEarth | None = None  # where the layered inversion has explained the near traces
    response: Array | None = None  # the impulse response, like the square of the surface's first part
    multiples: Traces | None = None  # where the method's own iterations gave them
    unfitted_score: float | None = None  # of the linear solve, before the wavelet was fitted to this window's
    by_sparse_response: bool = False  # they are its product with the data, and not a linear solve
    by_least_squares: bool = False  # and no sparsity kept those off the primaries
