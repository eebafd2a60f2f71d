"""Run every fused call of a back end on a small odd-sized problem, and compare it with the CPU's."""

import numpy as np

from gpu_epsi.backends.cpu.backend import CpuBackend
from gpu_epsi.backends.interface import Backend

TOLERANCE = 2e-4  # relative; single precision gives about 1e-6, and TF32 about 1e-3
SAMPLES, PADDED, FREQUENCIES, STATIONS, GATHERS = 37, 48, 19, 11, 5


def _results(backend: Backend) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)

    def random(*shape: int, real: bool = True) -> np.ndarray:
        return backend.upload(rng.standard_normal(shape) + (0 if real else 1j * rng.standard_normal(shape)))

    model = random(SAMPLES, STATIONS, GATHERS)
    field = random(FREQUENCIES, STATIONS, STATIONS, real=False)
    scale, gain = random(FREQUENCIES, real=False), random(SAMPLES)
    first = backend.upload(rng.integers(0, 9, (STATIONS, GATHERS)), np.int32)
    spectrum, product = (backend.zeros((FREQUENCIES, STATIONS, GATHERS), backend.complex) for _ in range(2))
    plan = backend.fourier(PADDED, STATIONS * GATHERS)
    out = backend.zeros(model.shape)
    results = {}
    for name, adjoint in (("operator", ""), ("adjoint", "a")):
        plan.forward(model, spectrum, scale, gain)
        backend.matmul(field, spectrum, product, adjoint)
        plan.inverse(product, out, scale, gain, first)
        results[name] = backend.download(out).copy()
    results["correlation"] = backend.correlate(spectrum, product, random(STATIONS, GATHERS))
    backend.filter(model, random(2, 2, 1, 2), backend.upload([[0, 0, 1], [1, -1, 0]], np.int32), (20, 6, 5), out)
    results["filter"] = backend.download(out).copy()
    stepper = backend.stepper(model.size)
    gradient = random(*model.shape)
    residual = random(*model.shape)
    stepper.project(model, gradient, 0.5, 100.0)
    results["projection"] = backend.download(model).copy()
    results["step"] = np.array(stepper.advance(residual, gradient))
    backend.combine(2, gradient, -1, residual)
    results["sums"] = np.array([backend.dot(residual, gradient), *backend.magnitudes(residual)])
    rows = random(FREQUENCIES, GATHERS, STATIONS, real=False)
    backend.divide(rows, field + backend.upload(12 * np.eye(STATIONS)))
    results["solve"] = backend.download(rows)
    results["2D transform"] = backend.download(backend.fft2(rows.copy(), (1, 2)))
    spectra = backend.rfft(random(STATIONS, SAMPLES), PADDED)[:, :FREQUENCIES]
    results["trace transform"] = backend.download(backend.irfft(spectra * scale, PADDED))
    results["interpolation"] = backend.download(backend.interpolate(model, 2 + random(STATIONS, 9)))
    return results


def check_against_cpu(backend: Backend) -> None:
    expected = _results(CpuBackend())
    for name, found in _results(backend).items():
        error = np.linalg.norm(found - expected[name]) / np.linalg.norm(expected[name])
        if not error <= TOLERANCE:
            raise RuntimeError(f"its {name} differs from the CPU's by {error:.1e}")
