"""The unit of cost, and gradient steps beside their floor."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from gpu_epsi.api.arrays import surveyed
from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.backends.interface import Backend
from gpu_epsi.pipeline.calibration import sounded
from gpu_epsi.pipeline.conditioning import condition
from gpu_epsi.pipeline.driver import first_fill
from gpu_epsi.prediction.epsi import robust
from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.prediction.epsi.traits import measure
from gpu_epsi.settings import Settings
from gpu_epsi.synthetic.modelling import model_line
from gpu_epsi.synthetic.presets import PRESETS
from gpu_epsi.wavefield.job import Job


def median_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    work()
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def prediction_seconds(stations: int, samples: int, repeats: int = 5) -> float:
    """One multiple prediction in plain SciPy on the CPU: FFT padded to twice the record, D @ D, and the inverse FFT."""
    cube = np.random.default_rng(0).standard_normal((samples, stations, stations), np.float32)

    def predict() -> None:
        spectrum = scipy.fft.rfft(cube, 2 * samples, axis=0, workers=-1)
        scipy.fft.irfft(spectrum @ spectrum, axis=0, workers=-1)

    return median_seconds(predict, repeats)


def inversion_of(backend: Backend, data: np.ndarray, dt: float, dx: float) -> Inversion:
    """On all gathers of a modelled fixed spread `[shot, receiver, time]`, at its own stations."""
    line, job = surveyed(data, dt, dx, None).line, Job(Settings(), backend, wants_response=True)
    recorded, scene = condition(line, sounded(line, job.settings, backend), job.settings, backend)
    square = next(first_fill(recorded, replace(scene, point_source=False), None, job).surface.parts()).square()
    return Inversion(square, measure(square, job.settings), job)


def step_and_floor(backend: Backend, data: np.ndarray, dt: float, dx: float) -> dict[str, Any]:
    """The floor is two batched GEMMs and four FFT passes by the plain library, at the step's own sizes."""
    inversion, xp = inversion_of(backend, data, dt, dx), backend.xp
    sampling = inversion.traits.sampling
    with single_threaded_blas():
        robust.solve(inversion, "warm-up", 10)
        step = median_seconds(lambda: inversion.lasso.advance(inversion.radius), 9)
        cycle = median_seconds(lambda: robust.lasso_and_wavelet(inversion, robust.LASSO_STEPS), 2) / robust.LASSO_STEPS
    fft, options = (scipy.fft, {"workers": -1}) if backend.name == "cpu" else (xp.fft, {})
    padded = backend.zeros((sampling.padded, *data.shape[:2]))
    field = inversion.convolution.downgoing.field
    padded[: sampling.samples], out = inversion.data, xp.empty_like(field)

    def floor() -> None:
        for _ in range(2):
            spectrum = fft.rfft(padded, axis=0, **options)
            xp.matmul(field, spectrum[: len(field)], out=out)
            float(fft.irfft(spectrum, axis=0, **options)[0, 0, 0])

    sizes = {"padded": sampling.padded, "frequencies": len(field)}
    return {"step_seconds": step, "step_with_wavelet_seconds": cycle, "floor_seconds": median_seconds(floor), **sizes}


def _on_card(backend: Backend, work: Callable[[], object], repeats: int) -> float:
    """Seconds for all the repeats, which are queued with no wait between them."""
    work()
    backend.finish()
    started = time.perf_counter()
    for _ in range(repeats):
        work()
    backend.finish()
    return time.perf_counter() - started


def _bare_transforms(backend: Backend, padded: int, traces: int, time_first: bool, repeats: int) -> float:
    """cuFFT there and back, on plans and arrays that are made beforehand."""
    from cupy.cuda import cufft

    bins, width = padded // 2 + 1, traces + traces % 2
    signal = backend.xp.sin(backend.xp.arange(padded * width, dtype=np.float32))
    spectra, back = backend.zeros((bins * width,), backend.complex), backend.zeros(signal.shape)
    times, frequencies = (((size,), width, 1) if time_first else ((size,), 1, size) for size in (padded, bins))
    forward = cufft.PlanNd((padded,), *times, *frequencies, cufft.CUFFT_R2C, width, "C", 0, bins)
    inverse = cufft.PlanNd((padded,), *frequencies, *times, cufft.CUFFT_C2R, width, "C", 0, padded)

    def work() -> None:
        forward.fft(signal, spectra, cufft.CUFFT_FORWARD)
        inverse.fft(spectra, back, cufft.CUFFT_INVERSE)

    return _on_card(backend, work, repeats)


def lasso_beside_bare_calls(backend: Backend, stations: int, samples: int, steps: int) -> dict[str, Any]:
    """On a card: gradient steps with their Pareto updates and wavelet fits, and no early stop.

    A step's floor is two batched GEMMs and four FFT passes, in whichever layout cuFFT does faster. The earth is flat,
    which makes the line quick to model and changes none of the work.
    """
    beds = tuple(layer._replace(relief=0) for layer in PRESETS["layers"].layers)
    preset = replace(PRESETS["layers"], layers=beds, period=1, stations=stations, samples=samples, frequency=25)
    with single_threaded_blas(), backend.active():
        inversion = inversion_of(backend, model_line(preset).cubes()[0], preset.dt, preset.dx)
        inversion.calibrate()
        inversion.lasso.refresh()
        cycles = steps // robust.LASSO_STEPS
        seconds = _on_card(backend, lambda: robust.lasso_and_wavelet(inversion, robust.LASSO_STEPS), cycles)
        residual, convolution = inversion.residual, inversion.convolution
        padded = convolution.spectra.sampling.padded
        field, model, data = convolution.downgoing.field, convolution.model_spectrum, convolution.data_spectrum
        products = sum(_on_card(backend, partial(backend.matmul, field, model, data, way), steps) for way in ("", "a"))
        transforms = {
            name: _bare_transforms(backend, padded, stations**2, name == "time_first", 2 * steps)
            for name in ("time_first", "time_last")
        }
    floor = products + min(transforms.values())
    sizes = {"shape": [stations, stations, samples], "padded": padded, "frequencies": len(field), "steps": steps}
    times = {"seconds": seconds, "floor_seconds": floor, "cublas_seconds": products, "cufft_seconds": transforms}
    return {**sizes, **times, "over_floor": seconds / floor, "residual": residual}
