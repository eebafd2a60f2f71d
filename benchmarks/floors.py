"""The unit of cost, and one gradient step beside its floor."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.backends.interface import Backend
from gpu_epsi.conditioning.traits import measure
from gpu_epsi.prediction.epsi import robust
from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.prediction.logbook import Controls
from gpu_epsi.settings import Settings
from gpu_epsi.wavefield.line import Profile
from gpu_epsi.wavefield.upgoing import Upgoing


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


def step_and_floor(backend: Backend, data: np.ndarray, dt: float, dx: float) -> dict[str, Any]:
    """The floor is two batched GEMMs and four FFT passes by the plain library, at the step's own sizes."""
    line = Profile(backend.upload(data / np.abs(data).max()), np.ones(data.shape[:2], bool), dt, dx, backend)
    upgoing = Upgoing(line, measure(line, Settings()))
    inversion, sampling = Inversion(upgoing, Controls(Settings())), upgoing.traits.sampling
    xp = backend.xp
    with single_threaded_blas():
        robust.solve(inversion, "warm-up", 10)
        step = median_seconds(lambda: inversion.lasso.advance(inversion.radius), 9)
        cycle = median_seconds(lambda: robust.lasso_and_wavelet(inversion, robust.LASSO_STEPS), 2) / robust.LASSO_STEPS
    fft, options = (scipy.fft, {"workers": -1}) if backend.name == "cpu" else (xp.fft, {})
    padded = backend.zeros((sampling.padded, *data.shape[:2]))
    field = inversion.convolution.downgoing.field
    padded[: sampling.samples], out = inversion.cube, xp.empty_like(field)

    def floor() -> None:
        for _ in range(2):
            spectrum = fft.rfft(padded, axis=0, **options)
            xp.matmul(field, spectrum[: len(field)], out=out)
            float(fft.irfft(spectrum, axis=0, **options)[0, 0, 0])

    sizes = {"padded": sampling.padded, "frequencies": len(field)}
    return {"step_seconds": step, "step_with_wavelet_seconds": cycle, "floor_seconds": median_seconds(floor), **sizes}
