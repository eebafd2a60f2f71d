"""Run every call of a back end, and every library behind `xp`, on small odd sizes, and compare with the CPU."""

import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from gpu_epsi.backends.cpu.backend import CpuBackend
from gpu_epsi.backends.interface import Array, Backend

TOLERANCE = 1e-4  # relative; single precision gives about 1e-6, and TF32 from 3e-4
SAMPLES, FREQUENCIES, STATIONS, GATHERS = 37, 19, 11, 5
PADDINGS = (48, 45)  # cuFFT treats even and odd lengths differently
LONG = 136  # from 128 elements, CuPy gives reductions to CUB; and tensor cores want multiples of 8
Random = Callable[..., Array]
Results = Iterator[tuple[str, Any]]


def _convolution(backend: Backend, random: Random) -> Results:
    model, field = random(SAMPLES, STATIONS, GATHERS), random(FREQUENCIES, STATIONS, STATIONS, real=False)
    scale, gain = random(FREQUENCIES, real=False), random(SAMPLES)
    first = backend.upload(np.arange(STATIONS * GATHERS).reshape(STATIONS, GATHERS) % 9, np.int32)
    spectrum, product = (backend.zeros((FREQUENCIES, STATIONS, GATHERS), backend.complex) for _ in range(2))
    out = backend.zeros(model.shape)
    for padded, (name, adjoint) in itertools.product(PADDINGS, (("operator", ""), ("adjoint", "a"))):
        plan = backend.fourier(padded, STATIONS * GATHERS)
        plan.forward(model, spectrum, scale, gain)
        backend.matmul(field, spectrum, product, adjoint)
        plan.inverse(product, out, scale, gain, first)
        yield f"{padded}-point {name}", out
    backend.matmul(spectrum, product, field, "b", 0.5, -2.0)
    yield "complex product with an adjoint second factor", field
    added = random(SAMPLES, STATIONS, STATIONS)
    backend.matmul(model, out, added, "b", 0.5, -2.0)
    yield "real product with an adjoint second factor", added
    yield "correlation", backend.correlate(spectrum, product, random(STATIONS, GATHERS))


def _steps(backend: Backend, random: Random) -> Results:
    model, gradient, residual = (random(SAMPLES, STATIONS, GATHERS) for _ in range(3))
    stepper = backend.stepper(model.size)
    stepper.project(model, gradient, 0.5, 100.0)
    yield "projection", model
    yield "step", np.array(stepper.advance(residual, gradient))
    backend.combine(2, gradient, -1, residual)
    yield "sums", np.array([backend.dot(residual, gradient), *backend.magnitudes(residual)])
    parts = backend.batches(3, backend.batch_elements)
    yield "batches", np.array(backend.map(lambda part: float(residual[part].sum()), parts))


def _solves(backend: Backend, random: Random) -> Results:
    rows = random(FREQUENCIES, GATHERS, STATIONS, real=False)
    backend.divide(rows, random(FREQUENCIES, STATIONS, STATIONS, real=False) + backend.upload(12 * np.eye(STATIONS)))
    yield "division", backend.result(rows)
    systems = (random(6, 4, 4) + backend.upload(6 * np.eye(4))).astype(np.float64)
    yield "batch of small solves", backend.solve(systems, systems[:, :, :1] + 1)
    yield "single solve", backend.solve(systems[0], systems[1])  # CuPy gives this one to cuSOLVER
    backend.check_solves()


def _transforms(backend: Backend, random: Random) -> Results:
    for name, inverse in (("2D transform", False), ("inverse 2D transform", True)):
        yield name, backend.fft2(random(FREQUENCIES, GATHERS, STATIONS, real=False), (1, 2), inverse)
    for padded in PADDINGS:
        spectra = backend.rfft(random(STATIONS, SAMPLES), padded)[:, :FREQUENCIES]
        yield f"{padded}-point trace transform", backend.irfft(spectra * random(FREQUENCIES, real=False), padded)


def _filters(backend: Backend, random: Random) -> Results:
    volume, out = random(SAMPLES, STATIONS, GATHERS), backend.zeros((SAMPLES, STATIONS, GATHERS))
    bank, lags = random(2, 2, 1, 2), backend.upload([[0, 0, 1], [1, -1, 0]], np.int32)
    for name, adjoint in (("filter", False), ("filter's adjoint", True)):
        backend.filter(volume, bank, lags, (20, 6, 5), out, adjoint)
        yield name, out
    yield "interpolation", backend.interpolate(volume, 2 + random(STATIONS, 9))


def _traces(backend: Backend, random: Random) -> Results:
    traces, values = backend.zeros((STATIONS, SAMPLES)), backend.download(random(STATIONS, SAMPLES))
    backend.finish()
    backend.send(values, traces)
    measures = backend.zeros((STATIONS, 40)), backend.zeros((STATIONS, 4)), backend.zeros((STATIONS, 3))
    backend.changes(traces, backend.constant(values[:, 0]), backend.constant(values[0]), 9, measures)
    yield from zip(("differences", "windowed energy", "roughness"), measures)
    yield "moveout", backend.warp(traces, 30.3 * values[:, 1], values[:, 2], 41)
    yield "shift", backend.warp(traces, 0.0, -2.3)
    yield "transposition", backend.transposed(traces[backend.index([3, 1, 4])])
    spectra, pairs = random(STATIONS, 7, real=False), np.arange(27).reshape(3, 9) ** 2 % STATIONS
    yield (
        "sums over pairs",
        backend.pair_sums(spectra, backend.upload(pairs, np.int32), abs(spectra), spectra * spectra),
    )
    yield "large copy", backend.xp.tile(traces, (700, 1))


def _libraries(backend: Backend, random: Random) -> Results:
    """What `xp` hands to cuBLAS, Thrust, CUB and cuSPARSE, each of which is loaded only at its first use."""
    xp, square, batch = backend.xp, random(LONG, LONG), random(GATHERS, STATIONS, STATIONS, real=False)
    yield "dense product", square @ square
    yield "batched product", batch @ batch
    yield "median", xp.median(square, axis=1)
    yield "sort", xp.sort(square, axis=1)
    for name in ("argmax", "max", "min", "mean", "sum"):
        yield f"{name} of each row", getattr(square, name)(axis=1)
        yield f"{name} of all", getattr(abs(square), name)()
    matrix = scipy.sparse.csr_matrix(backend.download(random(7, SAMPLES)).clip(0))
    yield "sparse product", backend.sparse(matrix) @ random(SAMPLES, 3)


GROUPS = (_convolution, _steps, _solves, _transforms, _filters, _traces, _libraries)


def _on_host(group: Callable[[Backend, Random], Results], backend: Backend) -> Iterator[tuple[str, np.ndarray]]:
    rng = np.random.default_rng(0)

    def random(*shape: int, real: bool = True) -> Array:
        return backend.upload(rng.standard_normal(shape) + (0 if real else 1j * rng.standard_normal(shape)))

    for name, found in group(backend, random):
        yield name, np.array(found if isinstance(found, np.ndarray | np.generic) else backend.download(found))


def differences(backend: Backend) -> Iterator[tuple[str, float | Exception]]:
    """Each call's relative difference from the CPU's result. An error ends only its own group of calls."""
    for group in GROUPS:
        expected = dict(_on_host(group, CpuBackend()))
        try:
            with backend.active():
                found = dict(_on_host(group, backend))
        except Exception as error:  # a broken device can raise anything
            yield group.__name__.strip("_"), error
            continue
        for name, right in expected.items():
            yield name, float(np.linalg.norm(found[name] - right) / np.linalg.norm(right))


def check_against_cpu(backend: Backend) -> None:
    for name, difference in differences(backend):
        if isinstance(difference, Exception):
            raise difference
        if not difference <= TOLERANCE:
            reduced = "product" in name and os.environ.get("CUPY_TF32", "0") != "0"
            remedy = ", because CUPY_TF32 lowers its precision; unset that" if reduced else ""
            raise RuntimeError(f"its {name} differs from the CPU's by {difference:.1e}{remedy}")
