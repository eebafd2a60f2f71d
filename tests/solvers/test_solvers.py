"""The solvers against other libraries and known minima."""

import numpy as np
import pytest

from gpu_epsi.backends.cpu.backend import CpuBackend
from gpu_epsi.operators.radon import HyperbolicRadon
from gpu_epsi.solvers.lasso import Lasso
from gpu_epsi.solvers.smooth import sparse_misfit
from tests.support import needed, relative_error

spgl1 = needed("spgl1")


DOUBLE = CpuBackend(double=True)


def dense_lasso(rng):
    matrix, data = rng.standard_normal((40, 90)), rng.standard_normal(40)

    class Dense:
        def forward(self, model, out):
            out[...] = matrix @ model

        def adjoint(self, residual, out):
            out[...] = matrix.T @ residual

    lasso = Lasso(DOUBLE, Dense(), np.zeros(90), data)
    lasso.refresh()
    return matrix, data, lasso


def test_debiasing_reaches_least_squares_on_the_support(rng):
    matrix, data, lasso = dense_lasso(rng)
    lasso.debias(np.pad(rng.uniform(0.5, 2, 6), (0, 84)), 6)
    assert relative_error(lasso.model, np.pad(np.linalg.lstsq(matrix[:, :6], data)[0], (0, 84))) < 1e-8


def test_lasso_matches_spgl1(rng):
    matrix, data, lasso = dense_lasso(rng)
    for _ in range(300):
        lasso.advance(1.5)
    assert relative_error(lasso.model, spgl1.spg_lasso(matrix, data, 1.5, opt_tol=1e-10, iter_lim=5000)[0]) < 1e-5

    radius = 1.5
    for _ in range(8):
        lasso.refresh()
        radius += lasso.pareto_increment(1.0)
        for _ in range(200):
            lasso.advance(radius)
    assert lasso.misfit == pytest.approx(1.0, rel=1e-3)
    assert radius == pytest.approx(
        np.abs(spgl1.spg_bpdn(matrix, data, 1.0, opt_tol=1e-8, iter_lim=5000)[0]).sum(), rel=1e-3
    )


def test_the_sparse_misfit_s_gradient_is_that_of_its_value(rng):
    backend = CpuBackend(double=True)
    radon = HyperbolicRadon(backend, np.outer(np.arange(8.0), [1, 2, 3]), 40)
    data, weight = rng.standard_normal((8, 40, 1)), rng.random((8, 1, 1)) > 0.3
    objective, (model, step) = sparse_misfit(backend, radon, data, weight, 0.3, 0.5), rng.standard_normal((2, 3, 40, 1))
    slope = (objective(model + 1e-5 * step)[0] - objective(model - 1e-5 * step)[0]) / 2e-5
    assert np.vdot(objective(model)[1], step) == pytest.approx(slope, rel=1e-5)
