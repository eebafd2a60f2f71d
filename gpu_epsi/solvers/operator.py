"""The one contract of every linear operator, so that any solver takes any of them."""

from typing import Protocol

from gpu_epsi.backends.interface import Array


class Operator(Protocol):
    """Both calls overwrite `out`, which the caller owns, and leave their argument as it was."""

    def forward(self, model: Array, out: Array) -> None: ...

    def adjoint(self, data: Array, out: Array) -> None: ...
