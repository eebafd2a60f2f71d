"""The convolution applied to the coefficients of a frame."""

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.convolution import Convolution
from gpu_epsi.operators.curvelets import CurveletFrame
from gpu_epsi.solvers.operator import Operator


class Framed:
    """A(mute(S x)): a frame's atoms reach above the mute, so it is applied after the synthesis."""

    def __init__(self, convolution: Convolution, frame: CurveletFrame) -> None:
        self.operator: Operator = convolution
        self.frame = frame
        self._response = convolution.spectra.new_cube()
        time = convolution.backend.xp.arange(len(self._response))
        self._open = time[:, None, None] >= convolution.model_first

    def expand(self, coefficients: Array) -> Array:
        self.frame.forward(coefficients, self._response)
        self._response *= self._open
        return self._response

    def forward(self, model: Array, out: Array) -> None:
        self.operator.forward(self.expand(model), out)

    def adjoint(self, data: Array, out: Array) -> None:
        self.operator.adjoint(data, self._response)
        self.frame.adjoint(self._response, out)
