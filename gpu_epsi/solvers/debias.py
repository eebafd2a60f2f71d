"""Give back the amplitude that an l1 ball took from the coefficients that it kept."""

from gpu_epsi.backends.interface import Array
from gpu_epsi.solvers.lasso import Lasso


def debias(lasso: Lasso, weights: Array, steps: int) -> None:
    """A few steps of conjugate gradients, preconditioned by `weights`. Many would fit the noise again."""
    backend, model = lasso.backend, lasso.model
    gradient, direction = backend.zeros(model.shape), backend.zeros(model.shape)
    residual, change = lasso.spare_cubes()
    previous = 0.0
    for _ in range(steps):
        lasso.operator.adjoint(residual, gradient)
        weighted = weights * gradient
        slope = backend.dot(gradient, weighted)
        backend.combine(1, weighted, slope / previous if previous else 0.0, direction)
        lasso.operator.forward(direction, change)
        energy = backend.dot(change, change)
        if energy <= 0:
            break
        backend.combine(slope / energy, direction, 1, model)
        backend.combine(-slope / energy, change, 1, residual)
        previous = slope
    lasso.refresh()
