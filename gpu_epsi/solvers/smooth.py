"""Minimisers of smooth objectives, on the device: conjugate gradients, and L-BFGS."""

from collections import deque
from collections.abc import Callable

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.solvers.operator import Operator

Objective = Callable[[Array], tuple[float, Array]]  # value and gradient
PAIRS = 5
HALVINGS = 30
CONVERGED = 1e-12  # of the first squared residual: all that single precision holds


def conjugate_gradients(backend: Backend, normal: Callable[[Array], Array], right: Array, iterations: int) -> Array:
    """Solve normal(x) = right from x = 0, for a symmetric positive semi-definite `normal`."""
    x = backend.zeros(right.shape)
    residual = right.copy()
    direction = right.copy()
    energy = start = backend.dot(residual, residual)
    for _ in range(iterations):
        if energy <= CONVERGED * start:
            break
        product = normal(direction)
        curvature = backend.dot(direction, product)
        if curvature <= 0:
            break
        backend.combine(energy / curvature, direction, 1, x)
        backend.combine(-energy / curvature, product, 1, residual)
        previous, energy = energy, backend.dot(residual, residual)
        backend.combine(1, residual, energy / previous, direction)
    return x


def sparse_misfit(
    backend: Backend, operator: Operator, data: Array, weight: Array, sparsity: float, scale: float
) -> Objective:
    """|weight (A m - data)|^2, plus `sparsity` times Cauchy's penalty, the sum of ln(1 + m^2 / scale^2)."""

    def objective(model: Array) -> tuple[float, Array]:
        residual, gradient, growth = backend.zeros(data.shape), backend.zeros(model.shape), 1 + (model / scale) ** 2
        operator.forward(model, residual)
        residual = weight * (residual - data)
        operator.adjoint(2 * weight * residual, gradient)
        backend.combine(2 * sparsity / scale**2, model / growth, 1, gradient)
        penalty = backend.magnitudes(backend.xp.log(growth))[0]  # log1p is far slower, and no truer in a sum
        return backend.dot(residual, residual) + sparsity * penalty, gradient

    return objective


def lbfgs(backend: Backend, objective: Objective, start: Array, iterations: int) -> Array:
    """SciPy's L-BFGS would take every vector to the host, in double precision."""
    dot, x = backend.dot, start
    value, gradient = objective(x)
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=PAIRS)
    for _ in range(iterations):
        steepness = dot(gradient, gradient)
        if steepness == 0:
            break
        direction, weights = -gradient, []
        for move, change, curvature in reversed(pairs):
            weights.append(dot(move, direction) / curvature)
            backend.combine(-weights[-1], change, 1, direction)
        direction *= pairs[-1][2] / dot(pairs[-1][1], pairs[-1][1]) if pairs else value / steepness
        for (move, change, curvature), weight in zip(pairs, reversed(weights)):
            backend.combine(weight - dot(change, direction) / curvature, move, 1, direction)

        for _ in range(HALVINGS):
            trial_value, trial_gradient = objective(x + direction)
            if trial_value <= value + 1e-4 * dot(gradient, direction):
                break
            direction *= 0.5
        else:
            break
        change = trial_gradient - gradient
        curvature = dot(direction, change)
        if curvature > 1e-8 * (dot(direction, direction) * dot(change, change)) ** 0.5:
            pairs.append((direction, change, curvature))
        x, value, gradient = x + direction, trial_value, trial_gradient
    return x
