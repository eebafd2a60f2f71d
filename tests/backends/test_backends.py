"""Every call of the backend interface against NumPy in double precision, on each back end."""

import numpy as np
import pytest

from gpu_epsi.backends import elementary
from gpu_epsi.backends.cuda import fourier, stepper
from gpu_epsi.operators.volumes import time_first, time_last
from tests.support import relative_error, ricker


def complex_noise(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def project_by_sorting(x, radius):
    size = np.sort(np.abs(x).astype(float))[::-1]
    threshold = max(((np.cumsum(size) - radius) / np.arange(1, len(x) + 1)).max(), 0)
    return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)


def project(backend, x, radius, projector=None):
    model, gradient = backend.zeros(x.shape), backend.upload(x.copy())
    (projector or backend.stepper(x.size)).project(model, gradient, 1.0, radius)
    return backend.download(model)


@pytest.mark.parametrize(
    ("samples", "padded", "band", "traces"), [(13, 20, 11, 7), (9, 15, 8, 1), (30, 36, 9, 333), (8, 8, 5, 2)]
)
def test_transforms(backend, rng, samples, padded, band, traces, monkeypatch):
    monkeypatch.setattr(fourier, "BLOCK_ELEMENTS", 5000)
    x = rng.standard_normal((samples, traces))
    gain = rng.random(samples)
    scale = complex_noise(rng, band)
    first, y = rng.integers(0, samples // 2, traces), complex_noise(rng, band, traces)
    plan, factors = backend.fourier(padded, traces), (backend.upload(scale), backend.upload(gain))
    spectrum, out = backend.zeros(y.shape, backend.complex), backend.zeros(x.shape)
    plan.forward(backend.upload(x), spectrum, *factors)
    assert (
        relative_error(backend.download(spectrum), scale[:, None] * np.fft.rfft(gain[:, None] * x, padded, 0)[:band])
        < 1e-6
    )
    spectrum = backend.upload(y)
    plan.inverse(spectrum, out, *factors, backend.upload(first, np.int32))
    expected = (
        gain[:, None] * np.fft.irfft(scale[:, None] * y, padded, 0)[:samples] * (np.arange(samples)[:, None] >= first)
    )
    assert relative_error(backend.download(out), expected) < 1e-6
    assert np.array_equal(backend.download(spectrum), y.astype(np.complex64))


@pytest.mark.parametrize("adjoint", ["", "a", "b"])
@pytest.mark.parametrize(("rows", "inner", "columns"), [(4, 5, 3), (1, 1, 1), (6, 3, 1)])
def test_products_of_views(backend, rng, adjoint, rows, inner, columns):
    def window(shape):
        whole = complex_noise(rng, 3, shape[0] + 2, shape[1] + 3)
        return whole[:, 1:-1, 2:-1], backend.upload(whole)[:, 1:-1, 2:-1]

    a, device_a = window((inner, rows) if adjoint == "a" else (rows, inner))
    b, device_b = window((columns, inner) if adjoint == "b" else (inner, columns))
    c, device_c = window((rows, columns))
    backend.matmul(device_a, device_b, device_c, adjoint, alpha=-2, beta=0.5)
    a, b = (m.conj().swapaxes(1, 2) if name == adjoint else m for name, m in (("a", a), ("b", b)))
    assert relative_error(backend.download(device_c), -2 * a @ b + 0.5 * c) < 1e-6


def test_division_and_correlation(backend, rng):
    rows = complex_noise(rng, 4, 3, 7)
    matrix = complex_noise(rng, 4, 7, 7) + 8 * np.eye(7)
    weight = rng.random((3, 7))
    quotient, expected = backend.upload(rows), rows @ np.linalg.inv(matrix)
    backend.divide(quotient, backend.upload(matrix))
    assert relative_error(backend.download(quotient), expected) < 1e-5
    sums = backend.correlate(backend.upload(rows), quotient, backend.upload(weight))
    assert relative_error(sums, (weight * rows.conj() * expected).sum(axis=(1, 2))) < 1e-5


@pytest.mark.parametrize("size", [1, 31, 2049, 300_001])
def test_vector_operations(backend, rng, size):
    x, y = rng.standard_normal((2, size)).astype(np.float32).astype(float)
    device_x, device_y = backend.upload(x), backend.upload(y)
    assert backend.dot(device_x, device_y) == pytest.approx(x @ y, rel=1e-10)
    assert backend.magnitudes(device_x) == pytest.approx((np.abs(x).sum(), np.abs(x).max()), rel=1e-10)
    model, move, projector = backend.upload(x), backend.upload(y), backend.stepper(size)
    projector.project(model, move, 0.5, 0.1 * size)
    expected = project_by_sorting(x + 0.5 * y, 0.1 * size) - x
    assert relative_error(backend.download(move), expected) < 1e-6
    assert projector.advance(device_x, device_y) == pytest.approx((expected @ expected, x @ y, y @ y), rel=1e-6)
    backend.combine(2, device_x, -3, device_y)
    assert relative_error(backend.download(device_y), 2 * (x - y) - 3 * y) < 1e-6


def test_projection_is_exact_when_the_queued_passes_run_out(backend, rng, monkeypatch):
    monkeypatch.setattr(stepper, "NEWTON_PASSES", 1)
    x = rng.standard_cauchy(5001).astype(np.float32)
    assert relative_error(project(backend, x, 40.0), project_by_sorting(x, 40.0)) < 1e-6


def test_projection_of_a_long_vector_stays_in_the_ball(backend, rng):
    x = (1 + rng.random(2_200_000)).astype(np.float32)
    assert np.abs(project(backend, x, 1e4)).sum(dtype=float) == pytest.approx(1e4, rel=1e-6)


def test_filter_bank_and_its_adjoint(backend, rng):
    x, y = rng.standard_normal((2, 3, 5, 11))
    bank = rng.standard_normal((2, 3, 3, 3))
    lags = np.array([[0, 0, 2], [1, -1, 0], [0, 2, -3]])
    patch = (2, 2, 4)
    expected = np.zeros(x.shape)
    for index in np.ndindex(x.shape):
        for tap, source in enumerate(index - lags):
            if ((source >= 0) & (source < x.shape)).all():
                expected[index] += bank[(*np.floor_divide(index, patch), tap)] * x[tuple(source)]
    out = backend.zeros(x.shape)
    filters = (backend.upload(bank), backend.upload(lags, np.int32), patch)
    backend.filter(backend.upload(x), *filters, out)
    assert relative_error(backend.download(out), expected) < 1e-6
    backend.filter(backend.upload(y), *filters, out, adjoint=True)
    assert np.vdot(backend.download(out), x) == pytest.approx(np.vdot(y, expected), rel=1e-5)


@pytest.mark.parametrize(("padded", "band"), [(20, 11), (21, 11), (30, 7)])
def test_transforms_along_traces(backend, rng, padded, band):
    x, y = rng.standard_normal((2, 3, 17)), complex_noise(rng, 2, 3, band)
    assert relative_error(backend.download(backend.rfft(backend.upload(x), padded)), np.fft.rfft(x, padded)) < 1e-6
    assert relative_error(backend.download(backend.irfft(backend.upload(y), padded)), np.fft.irfft(y, padded)) < 1e-6


@pytest.mark.parametrize(("traces", "places"), [((2, 3), (3,)), ((3,), (2, 3)), ((), (2,)), ((2, 3), (2, 3))])
def test_interpolation_samples_the_analytic_trace(backend, rng, traces, places):
    centres, where = rng.uniform(30, 50, (*traces, 1)), rng.uniform(-20, 100, (*places, 300))
    found = backend.interpolate(backend.upload(ricker(np.arange(80) - centres, 0.1)), backend.upload(where))
    assert np.abs(backend.download(found) - ricker(where - centres, 0.1)).max() < 0.01


@pytest.mark.parametrize("shift", [0, 3, -2.3, 17.71, -150.5, 400, -400])
@pytest.mark.parametrize("samples", [120, 260])
def test_a_plain_shift_moves_the_analytic_trace(backend, shift, samples):
    moved = backend.download(backend.warp(backend.upload(ricker(np.arange(200) - 90, 0.1)[None]), 0.0, shift, samples))[
        0
    ]
    assert np.abs(moved - ricker(np.arange(samples) + shift - 90, 0.1)).max() < 0.01


def test_warp_samples_the_analytic_trace(backend):
    time, squares = np.arange(200.0), np.array([1500.0, -900.0, 0.0])
    moved = backend.warp(backend.upload(np.tile(ricker(time - 90, 0.1), (3, 1))), squares, -2.3)
    expected = ricker(np.sqrt((time**2 + squares[:, None]).clip(0)) - 2.3 - 90, 0.1)
    assert relative_error(backend.download(moved), expected) < 0.01


def test_transposes(backend, rng):
    cube = rng.standard_normal((3, 70, 131)).astype(np.float32)
    assert np.array_equal(backend.download(time_first(backend, backend.upload(cube))), np.moveaxis(cube, 2, 0))
    assert np.array_equal(backend.download(time_last(backend, backend.upload(cube))), np.moveaxis(cube, 0, 2))


def test_the_measures_of_traces_are_direct_sums(backend, rng):
    traces, factor, gain = rng.standard_normal((5, 601)), rng.uniform(1, 2, 5), rng.uniform(1, 2, 600)
    out = tuple(backend.zeros((5, size)) for size in (640, 3, 3))
    backend.changes(*map(backend.upload, (traces, factor, gain)), 200, out)
    scaled = factor[:, None] * traces
    steps = gain * np.diff(scaled)
    sums = (
        scaled[:, :-1].sum(axis=1) / 601,
        (np.diff(scaled)[:, :-3] ** 4).sum(axis=1),
        (np.diff(scaled, 4) ** 4).sum(axis=1),
    )
    expected = np.pad(steps, ((0, 0), (0, 40))), (steps**2).reshape(5, 3, -1).sum(axis=2), np.transpose(sums)
    assert all(np.allclose(backend.download(a), b, rtol=1e-4, atol=1e-5) for a, b in zip(out, expected))
    spectra, turns = rng.standard_normal((2, 6, 9)) + 1j * rng.standard_normal((2, 6, 9))
    weights, pairs = rng.random((6, 9)), rng.integers(0, 6, (3, 300))
    found = backend.pair_sums(
        backend.upload(spectra), backend.upload(pairs, np.int32), *map(backend.upload, (weights, turns))
    )
    a, b, weight = spectra[pairs[0]], spectra[pairs[1]], weights[pairs[2]]
    products = a.conj() * b * turns[pairs[2]], a.conj() * a, b.conj() * b
    assert relative_error(backend.download(found), (weight * np.real(products)).sum(axis=2)) < 1e-6


@pytest.mark.parametrize("name", ["exp", "sqrt"])
def test_complex_functions_are_numpy_s(backend, rng, name):
    z = (rng.standard_normal((40, 9)) + 1j * rng.standard_normal((40, 9))) * 10.0 ** rng.uniform(-4, 1, (40, 1))
    z[0] = [0, 1, -1, 1j, -1j, -4 + 1e-9j, -4 - 1e-9j, 9 + 1e-9j, -90]
    found = backend.download(getattr(elementary, name)(backend.xp, backend.upload(z)))
    assert np.allclose(found, getattr(np, name)(z), rtol=1e-5, atol=1e-20)
