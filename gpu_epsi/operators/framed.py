"""The convolution applied to the coefficients of a frame."""

from typing import Protocol

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.convolution import Convolution
from gpu_epsi.solvers.operator import Operator
from gpu_epsi.solvers.smooth import conjugate_gradients

ANALYSIS_STEPS = 20


class Frame(Operator, Protocol):
    """`forward` synthesises a response `[time, shot, receiver]` from real coefficients of this `shape`."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class Framed:
    """A(mute(S x)): a frame's atoms reach above the mute, so it is applied after the synthesis."""

    def __init__(self, convolution: Convolution, frame: Frame) -> None:
        self.operator: Operator = convolution
        self.frame, self._backend = frame, convolution.backend
        self._response = convolution.spectra.new_cube()
        time = convolution.backend.xp.arange(len(self._response))
        self._open = time[:, None, None] >= convolution.model_first

    def expand(self, coefficients: Array) -> Array:
        self.frame.forward(coefficients, self._response)
        self._response *= self._open
        return self._response

    def analyse(self, response: Array, out: Array) -> None:
        """The least coefficients that give this response. A tight frame needs one iteration."""

        def normal(cube: Array) -> Array:
            self.frame.adjoint(cube, out)
            self.frame.forward(out, self._response)
            return self._response

        self.frame.adjoint(conjugate_gradients(self._backend, normal, response, ANALYSIS_STEPS), out)

    def forward(self, model: Array, out: Array) -> None:
        self.operator.forward(self.expand(model), out)

    def adjoint(self, data: Array, out: Array) -> None:
        self.operator.adjoint(data, self._response)
        self.frame.adjoint(self._response, out)
