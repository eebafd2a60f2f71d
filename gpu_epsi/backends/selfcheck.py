"""Run every call of a back end on a small odd-sized problem, and compare it with the CPU's."""

import itertools

import numpy as np
import scipy.sparse

from gpu_epsi.backends.cpu.backend import CpuBackend
from gpu_epsi.backends.interface import Backend

TOLERANCE = 2e-4  # relative; single precision gives about 1e-6, and TF32 about 1e-3
SAMPLES, FREQUENCIES, STATIONS, GATHERS = 37, 19, 11, 5
PADDINGS = (48, 45)  # cuFFT treats even and odd lengths differently


def _results(backend: Backend) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)

    def random(*shape: int, real: bool = True) -> np.ndarray:
        return backend.upload(rng.standard_normal(shape) + (0 if real else 1j * rng.standard_normal(shape)))

    model = random(SAMPLES, STATIONS, GATHERS)
    field = random(FREQUENCIES, STATIONS, STATIONS, real=False)
    scale, gain = random(FREQUENCIES, real=False), random(SAMPLES)
    first = backend.upload(rng.integers(0, 9, (STATIONS, GATHERS)), np.int32)
    spectrum, product = (backend.zeros((FREQUENCIES, STATIONS, GATHERS), backend.complex) for _ in range(2))
    out, results = backend.zeros(model.shape), {}
    for padded, (name, adjoint) in itertools.product(PADDINGS, (("operator", ""), ("adjoint", "a"))):
        plan = backend.fourier(padded, STATIONS * GATHERS)
        plan.forward(model, spectrum, scale, gain)
        backend.matmul(field, spectrum, product, adjoint)
        plan.inverse(product, out, scale, gain, first)
        results[f"{padded}-point {name}"] = backend.download(out).copy()
    for kind, (a, b, added) in (
        ("complex", (spectrum, product, field.copy())),
        ("real", (model, out, random(SAMPLES, STATIONS, STATIONS))),
    ):
        backend.matmul(a, b, added, "b", 0.5, -2.0)
        results[f"{kind} product with an adjoint second factor"] = backend.download(added)
    results["correlation"] = backend.correlate(spectrum, product, random(STATIONS, GATHERS))
    bank, lags = random(2, 2, 1, 2), backend.upload([[0, 0, 1], [1, -1, 0]], np.int32)
    for name, transposed in (("filter", False), ("filter's adjoint", True)):
        backend.filter(model, bank, lags, (20, 6, 5), out, transposed)
        results[name] = backend.download(out).copy()
    matrix = scipy.sparse.csr_matrix(rng.standard_normal((7, SAMPLES)).clip(0))
    results["sparse product"] = backend.download(backend.sparse(matrix) @ random(SAMPLES, 3))
    systems = backend.upload(rng.standard_normal((6, 4, 4)) + 5 * np.eye(4), np.float64)
    results["small solves"] = backend.download(backend.xp.linalg.solve(systems, systems[:, :, :1] + 1))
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
    for name, inverse in (("2D transform", False), ("inverse 2D transform", True)):
        results[name] = backend.download(backend.fft2(rows.copy(), (1, 2), inverse))
    for padded in PADDINGS:
        spectra = backend.rfft(random(STATIONS, SAMPLES), padded)[:, :FREQUENCIES]
        results[f"{padded}-point trace transform"] = backend.download(backend.irfft(spectra * scale, padded))
    results["interpolation"] = backend.download(backend.interpolate(model, 2 + random(STATIONS, 9)))
    parts = backend.batches(3, backend.batch_elements)
    results["batches"] = np.array(backend.map(lambda part: float(gain[part].sum()), parts))
    return results | _trace_results(backend, rng)


def _trace_results(backend: Backend, rng: np.random.Generator) -> dict[str, np.ndarray]:
    traces, values = backend.zeros((STATIONS, SAMPLES)), rng.standard_normal((STATIONS, SAMPLES), np.float32)
    backend.finish()
    backend.send(values, traces)
    measures = backend.zeros((STATIONS, 40)), backend.zeros((STATIONS, 4)), backend.zeros((STATIONS, 3))
    backend.changes(traces, backend.constant(values[:, 0]), backend.constant(values[0]), 9, measures)
    spectra = backend.upload(values[:, :7] + 1j * values[:, 7:14])
    pairs = backend.upload(rng.integers(0, STATIONS, (3, 9)), np.int32)
    found = {
        "moveout": backend.warp(traces, 30.3 * values[:, 1], values[:, 2], 41),
        "shift": backend.warp(traces, 0.0, -2.3),
        "transposition": backend.transposed(traces[backend.index([3, 1, 4])]),
        **dict(zip(("differences", "windowed energy", "roughness"), measures)),
        "sums over pairs": backend.pair_sums(spectra, pairs, abs(spectra), spectra * spectra),
        "large copy": backend.xp.tile(traces, (700, 1)),
    }
    return {name: backend.download(array) for name, array in found.items()}


def check_against_cpu(backend: Backend) -> None:
    with backend.active():
        expected, results = _results(CpuBackend()), _results(backend)
    for name, found in results.items():
        error = np.linalg.norm(found - expected[name]) / np.linalg.norm(expected[name])
        if not error <= TOLERANCE:
            raise RuntimeError(f"its {name} differs from the CPU's by {error:.1e}")
