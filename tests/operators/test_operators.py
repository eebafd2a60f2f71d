"""Dot tests in double precision, and each operator against an independent formula."""

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi.backends.cpu.backend import CpuBackend
from gpu_epsi.operators.convolution import Convolution, Downgoing
from gpu_epsi.operators.curvelets import CurveletFrame
from gpu_epsi.operators.framed import Framed
from gpu_epsi.operators.helix import Recursion
from gpu_epsi.operators.kriging import kriging, resample
from gpu_epsi.operators.plane_waves import PlaneWaves
from gpu_epsi.operators.products import FlatProduct, MatrixProduct
from gpu_epsi.operators.radon import HyperbolicRadon
from gpu_epsi.operators.scattering import Gap, Scattering
from gpu_epsi.operators.spectra import Sampling, Spectra
from gpu_epsi.solvers.lasso import Lasso
from gpu_epsi.solvers.smooth import lbfgs, sparse_misfit
from gpu_epsi.subtraction.pattern import ErrorFilter, causal_lags
from tests.scenes import CPU
from tests.support import adjoint_error, into, needed, relative_error, ricker

pylops = needed("pylops")

DOUBLE = CpuBackend(double=True)


def convolution(rng, flat, stations=21, samples=14, band=(20, 90)):
    """With a gap of two stations to each side, a taper and mutes."""
    shape = (stations, 1 if flat else stations)
    offsets = np.arange(stations)[:, None] - (stations // 2 if flat else np.arange(stations))
    spectra = Spectra(DOUBLE, Sampling.of(0.004, samples, 1.4, band, damping=3.0), shape)
    product = (FlatProduct if flat else MatrixProduct)(DOUBLE)
    taper, gap = rng.random(shape), np.abs(offsets) <= 2
    downgoing = Downgoing(product, spectra.forward(rng.standard_normal((samples, *shape)) * ~gap), taper)
    downgoing.set_wavelet(spectra.sampling.spectrum_of(np.arange(-1, 2), np.array([1.0, 5, -2])))
    operator = Convolution(spectra, downgoing, np.zeros(shape, int), np.zeros(shape, int))
    return operator, Gap(DOUBLE, product, gap, 2, taper), rng.standard_normal((2, samples, *shape))


def dot_test(operator, x, y):
    return adjoint_error(into(operator.forward, y.shape), into(operator.adjoint, x.shape), x, y)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("band", [(20, 90), (0, 125)])
def test_convolution_adjoint(rng, flat, band):
    operator, _, (x, y) = convolution(rng, flat, band=band)
    assert dot_test(operator, x, y) < 1e-11


def test_operator_is_the_direct_sum_in_time(rng):
    data, response = rng.standard_normal((2, 4, 4, 10))
    wavelet = np.array([1.0, -2, 0.5])
    # The obliquity filter is circular over the padded record, so the sum below wraps at the same length.
    shaped = np.fft.irfft(np.fft.rfft(response, 20) * np.sqrt(2j * np.pi * np.fft.rfftfreq(20)), 20)
    expected = np.zeros(data.shape)
    for shot, receiver, time in np.ndindex(data.shape):
        expected[shot, receiver, time] = sum(
            w * shaped[shot, receiver, time - lag] for lag, w in zip((-1, 0, 1), wavelet)
        )
        for station, earlier in np.ndindex(4, 10):
            expected[shot, receiver, time] -= data[shot, station, earlier] * shaped[station, receiver, time - earlier]
    assert relative_error(gpu_epsi.linear_operator(data, 0.004, wavelet, -0.004) @ response.ravel(), expected) < 1e-12


def test_flat_product_is_a_convolution_over_offset(rng):
    a, b = rng.standard_normal((2, 1, 9, 1)) + 0j
    out = np.empty_like(a)
    FlatProduct(DOUBLE).multiply(a, b, out)
    assert relative_error(out, np.convolve(a.ravel(), b.ravel(), "same")) < 1e-12


def test_pylops_solvers_accept_the_operator(rng):
    operator = gpu_epsi.linear_operator(0.02 * rng.standard_normal((3, 3, 16)), 0.004, [1.0])
    truth = rng.standard_normal(operator.shape[1])
    assert pylops.utils.dottest(pylops.aslinearoperator(operator), rtol=1e-11)
    assert relative_error(pylops.optimization.basic.cgls(operator, operator @ truth, niter=300, tol=0)[0], truth) < 1e-6
    sparse = pylops.optimization.sparsity.fista(operator, operator @ truth, niter=200, eps=1e-4)[0]
    assert relative_error(operator @ sparse, operator @ truth) < 0.02
    chained = operator @ pylops.Diagonal(np.full(len(truth), 2.0))
    spike = np.eye(len(truth))[20]
    found = pylops.optimization.sparsity.omp(chained, operator @ spike, niter_outer=1)[0]
    assert relative_error(2 * found, spike) < 1e-6


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("jacobian", [False, True])
@pytest.mark.parametrize("terms", [2, 3, 5])
def test_scattering_adjoint(rng, flat, jacobian, terms):
    operator, gap, (x, y) = convolution(rng, flat)
    scattering = Scattering(operator, gap, 0.3, 0.1 * rng.standard_normal(x.shape), terms)
    scattering.jacobian = jacobian
    assert dot_test(scattering, x, y) < 1e-11


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("terms", [2, 3, 5])
def test_jacobian_matches_finite_differences(rng, flat, terms):
    operator, gap, (response, change) = convolution(rng, flat)
    weight = 0.3

    def predict(at):
        return into(Scattering(operator, gap, weight, at, terms).forward, at.shape)(at)

    linear = Scattering(operator, gap, weight, response, terms)
    linear.jacobian = True
    difference = (predict(response + 1e-5 * change) - predict(response - 1e-5 * change)) / 2e-5
    assert relative_error(into(linear.forward, change.shape)(change), difference) < 1e-7


def test_scattering_blocks_equal_the_dense_formula(rng):
    operator, _, (response, _) = convolution(rng, flat=False, stations=37)
    mask = np.abs(np.subtract.outer(*[np.arange(37)] * 2)) <= 2
    scattering = Scattering(operator, Gap(DOUBLE, MatrixProduct(DOUBLE), mask, 2, np.ones(mask.shape)), 0.3, response)
    g = operator.transform_model(response).copy()
    f = operator.downgoing.field @ g
    expected = operator.spectra.inverse((f - (mask * (f - (mask * f) @ g)) @ g) * np.where(mask, 0.3, 1))
    assert relative_error(into(scattering.forward, response.shape)(response), expected) < 1e-12


@pytest.mark.parametrize("shape", [(13, 45, 45), (8, 150, 178), (50, 7, 3), (21, 9, 1), (1, 67, 64)])
def test_curvelets_are_a_tight_frame_at_any_size(rng, shape):
    frame, signal = CurveletFrame(DOUBLE, shape), rng.standard_normal(shape)
    assert relative_error(into(frame.forward, shape)(into(frame.adjoint, frame.shape)(signal)), signal) < 1e-10
    assert dot_test(frame, rng.standard_normal(frame.shape), signal) < 1e-11


def test_curvelets_compress_a_dipping_event():
    row, column = np.indices((64, 64))
    event = ricker(row - 20 - 0.4 * column, 0.15)[None] * np.hanning(64)
    frame = CurveletFrame(DOUBLE, event.shape, wavelets=False, scales=4)
    energy = np.sort(into(frame.adjoint, frame.shape)(event).ravel() ** 2)
    assert energy[-100:].sum() > 0.8 * energy.sum() > np.sort(event.ravel() ** 2)[-100:].sum()


def test_framed_adjoint(rng):
    operator, _, (_, y) = convolution(rng, flat=False)
    operator.model_first[...] = 3
    frame = CurveletFrame(DOUBLE, y.shape)
    assert dot_test(Framed(operator, frame), rng.standard_normal(frame.shape), y) < 1e-11


def radon():
    return HyperbolicRadon(DOUBLE, np.outer(20.0 * np.arange(48), np.linspace(0.25e-3, 0.7e-3, 31)) / 0.004, 250)


def test_radon_adjoint_and_cauchy_gradient(rng):
    operator, x, y = radon(), rng.standard_normal((31, 250, 2)), rng.standard_normal((48, 250, 2))
    assert dot_test(operator, x, y) < 1e-11
    objective = sparse_misfit(DOUBLE, operator, y, rng.random((48, 1, 1)), 0.01, 0.05)
    direction = rng.standard_normal(x.shape)
    difference = (objective(0.01 * x + 1e-6 * direction)[0] - objective(0.01 * x - 1e-6 * direction)[0]) / 2e-6
    assert np.vdot(objective(0.01 * x)[1], direction) == pytest.approx(difference, rel=1e-5)


def any_operator(name, rng):
    """With the shapes of its model and its data."""
    plain, gap, (x, _) = convolution(rng, flat=name == "flat earth")
    if name == "radon":
        return radon(), (31, 250, 1), (48, 250, 1)
    if name in ("curvelets", "framed"):
        frame = CurveletFrame(DOUBLE, x.shape)
        return Framed(plain, frame) if name == "framed" else frame, frame.shape, x.shape
    if name == "error filter":
        return ErrorFilter(DOUBLE, x, np.ones(x.shape), causal_lags(1, 1, 0), None), x.shape, x.shape
    return Scattering(plain, gap, 1.0, 0.01 * x) if name == "scattering" else plain, x.shape, x.shape


@pytest.mark.parametrize("name", ["line", "flat earth", "scattering", "curvelets", "framed", "radon", "error filter"])
def test_any_solver_takes_any_operator(name, rng):
    operator, model_shape, data_shape = any_operator(name, rng)
    forward = into(operator.forward, data_shape)
    truth = rng.standard_normal(model_shape) * (rng.random(model_shape) < 0.01)
    data = forward(truth)
    lasso = Lasso(DOUBLE, operator, np.zeros(model_shape), data)
    lasso.refresh()
    for _ in range(40):
        lasso.advance(np.abs(truth).sum())
    smooth = lbfgs(DOUBLE, sparse_misfit(DOUBLE, operator, data, 1.0, 0.0, 1.0), np.zeros(model_shape), 40)
    assert max(relative_error(forward(model), data) for model in (lasso.model, smooth)) < 0.15


@pytest.mark.parametrize("point_source", [True, False])
def test_plane_waves_of_a_gaussian(point_source):
    waves, grid = PlaneWaves(DOUBLE, 9000, 0.15, point_source), np.arange(1, 500, 2.0)
    spectrum = waves.analysis(grid) @ np.exp(-0.5 * (grid / 50) ** 2)
    assert relative_error(spectrum, 50 ** (1 + point_source) * np.exp(-0.5 * (50 * waves.wavenumbers) ** 2)) < 1e-3
    assert waves.synthesis(np.array([-70, 0, 31])) @ spectrum == pytest.approx(
        np.exp(-0.5 * (np.array([70, 0, 31]) / 50) ** 2), abs=2e-3
    )


@pytest.mark.parametrize("velocity", [1490, 2500])
def test_aliased_and_uneven_groups_are_interpolated(velocity, rng):
    known, wanted = 200 + 25 * np.arange(60) + rng.uniform(-3, 3, 60), np.arange(300.0, 1600, 7)

    def event(offsets):
        return ricker(0.004 * np.arange(450) - np.hypot(0.8, offsets[:, None] / velocity), 30)[None]

    moveouts = known / (1490 * 0.004), wanted / (1490 * 0.004)
    assert (
        relative_error(
            resample(CPU, CPU.upload(event(known)), CPU.upload(kriging(known, wanted)), moveouts), event(wanted)
        )
        < 0.12
    )


def test_the_helix_filter_inverts_the_laplacian(rng):
    integral, grid = Recursion.helix_integral(40, 50), np.zeros((40, 50))
    assert adjoint_error(integral, lambda y: integral(y, True), *rng.standard_normal((2, 2000))) < 1e-10
    grid[15:25, 20:30] = rng.standard_normal((10, 10))
    rough = 4 * grid - sum(np.roll(grid, step, axis) for step in (1, -1) for axis in (0, 1))
    assert relative_error(integral(integral(rough.ravel(), True)), grid) < 0.05
