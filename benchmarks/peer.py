"""The same inversion from PyLops' MDC and spgl1, with their fastest options.

It is given our band, padding, mute and final wavelet for nothing, so it pays only for the sparse solve.
"""

import os
import time
from typing import Any

import numpy as np

from benchmarks.floors import inversion_of
from gpu_epsi.api.estimate import Result
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.synthetic.modelling import score


def pylops_and_spgl1(
    data: np.ndarray, primaries: np.ndarray, dx: float, ours: Result, iterations: int
) -> dict[str, Any]:
    os.environ.setdefault("CUPY_PYLOPS", "0")
    import pylops
    import spgl1

    inversion = inversion_of(host_backend(), data, ours.dt, dx)
    samples, traits, taper = data.shape[2], inversion.traits, inversion.square.taper.astype(np.float32)
    del inversion
    sampling = traits.sampling
    shape = (traits.sampling.padded, *data.shape[:2])
    cube = np.zeros(shape, np.float32)
    cube[:samples] = np.moveaxis(data, 2, 0)
    upgoing = np.fft.rfft(cube, axis=0)[: len(sampling.frequencies)] * taper
    source = sampling.exponentials(round(ours.wavelet_start / ours.dt) + np.arange(len(ours.wavelet))) @ ours.wavelet
    times = np.arange(sampling.padded)[:, None, None]
    record = pylops.Diagonal(np.broadcast_to(times < samples, shape).astype(np.float32).ravel(), dtype="float32")
    mute = pylops.Diagonal(((times >= traits.first) & (times < samples)).astype(np.float32).ravel(), dtype="float32")

    def operator(kernel: np.ndarray) -> Any:
        kernel = (kernel * sampling.obliquity[:, None, None]).astype(np.complex64)
        options = {"twosided": False, "fftengine": "scipy", "usematmul": True, "prescaled": True, "workers": -1}
        return record @ pylops.waveeqprocessing.MDC(kernel, nt=sampling.padded, nv=data.shape[1], **options) @ mute

    forward = operator(source[:, None, None] * np.eye(len(data)) - upgoing)
    started = time.perf_counter()
    response, _, _, report = spgl1.spgl1(forward, cube.ravel(), sigma=0.02 * np.linalg.norm(cube), iter_lim=iterations)
    seconds = time.perf_counter() - started
    multiples = np.moveaxis((operator(-upgoing) @ response).reshape(shape)[:samples], 0, 2)
    return {
        "score_db": score(data - multiples, primaries),
        "seconds": seconds,
        "steps": report["niters"],
        "residual": float(report["rnorm"] / np.linalg.norm(cube)),
    }
