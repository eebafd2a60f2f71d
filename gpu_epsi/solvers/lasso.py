"""Least squares in an l1 ball by spectral projected gradient, and the Pareto update of the ball's radius.

van den Berg and Friedlander (2008), Probing the Pareto frontier for basis pursuit solutions.
"""

import math

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.solvers.operator import Operator

SUFFICIENT_DECREASE = 1e-4
MEMORY = 3  # a step need only improve on the worst of this many misfits


class Lasso:
    """Minimise |data - A model| subject to |model|_1 <= radius. It owns its work arrays and can be stepped."""

    def __init__(self, backend: Backend, operator: Operator, model: Array, data: Array, step: float = 0.0) -> None:
        self.backend, self.operator, self.model, self.data = backend, operator, model, data
        self.step = step
        self.residual = backend.zeros(data.shape)
        self._change = backend.zeros(data.shape)
        self._gradient = backend.zeros(model.shape)
        self._stepper = backend.stepper(model.size)
        self._gradient_is_current = False
        self._energies: list[float] = []

    @property
    def misfit(self) -> float:
        return math.sqrt(max(self._energies[-1], 0.0))

    def spare_cubes(self) -> tuple[Array, Array]:
        """Lend two work arrays of the data's shape until the next `refresh`."""
        return self.residual, self._change

    def refresh(self) -> None:
        """Recompute the residual, after the model, the data or the operator changed from outside."""
        self.operator.forward(self.model, self.residual)
        self.backend.combine(1, self.data, -1, self.residual)
        self._energies = [self.backend.dot(self.residual, self.residual)]
        self._gradient_is_current = False

    def project(self, radius: float) -> None:
        """Bring a given model into the ball. Steps would not, since they back off where the misfit grows."""
        self._gradient[...] = 0
        self._stepper.project(self.model, self._gradient, 1.0, radius)
        self._gradient_is_current = False

    def _update_gradient(self) -> None:
        if not self._gradient_is_current:
            self.operator.adjoint(self.residual, self._gradient)
        self._gradient_is_current = True

    def pareto_increment(self, target: float) -> float:
        """Newton's step in the radius towards the misfit `target`. The next `advance` reuses its gradient."""
        self._update_gradient()
        _, slope = self.backend.magnitudes(self._gradient)
        return (self.misfit - target) * self.misfit / slope if slope > 0 else 0.0

    def _first_step(self) -> float:
        """The exact line search along the gradient, which sets the scale whatever the operator's units."""
        self.operator.forward(self._gradient, self._change)
        energy = self.backend.dot(self._change, self._change)
        return self.backend.dot(self._gradient, self._gradient) / energy if energy > 0 else 1.0

    def advance(self, radius: float) -> None:
        """One gradient step: one adjoint and one forward."""
        self._update_gradient()
        self.step = self.step or self._first_step()
        move = self._gradient
        self._stepper.project(self.model, move, self.step, radius)
        self._gradient_is_current = False
        self.operator.forward(move, self._change)
        move_energy, slope, change_energy = self._stepper.advance(self.residual, self._change)
        if change_energy <= 0:
            return

        # The misfit along the move is a known parabola. The whole move is taken already; back off if it was too long.
        energy, length = self._energies[-1], 1.0
        if slope > 0 and energy - 2 * slope + change_energy > max(self._energies) - 2 * SUFFICIENT_DECREASE * slope:
            length = min(slope / change_energy, 1.0)
            self.backend.combine(length - 1, move, 1, self.model)
            self.backend.combine(1 - length, self._change, 1, self.residual)
        self._energies = [*self._energies, energy - 2 * length * slope + length**2 * change_energy][-MEMORY:]
        self.step = move_energy / change_energy

    def debias(self, scales: Array, steps: int) -> None:
        """Give back what the l1 ball shrank: conjugate gradients on the model over `scales`. Many steps fit noise."""
        # `smooth.conjugate_gradients` would hold two more arrays of the model's size, and a frame's are the largest.
        backend, gradient = self.backend, self._gradient
        direction, previous = backend.zeros(self.model.shape), 0.0
        for _ in range(steps):
            self.operator.adjoint(self.residual, gradient)
            gradient *= scales
            slope = backend.dot(gradient, gradient)
            gradient *= scales
            backend.combine(1, gradient, slope / previous if previous else 0.0, direction)
            self.operator.forward(direction, self._change)
            energy = backend.dot(self._change, self._change)
            if energy <= 0:
                break
            backend.combine(slope / energy, direction, 1, self.model)
            backend.combine(-slope / energy, self._change, 1, self.residual)
            previous = slope
        self.refresh()
