"""Wiener filtering in frequency and wavenumber, for the data from which multiples are predicted.

Noise there is convolved with every primary and lands in the multiples. The subtraction itself is always made from
the recorded traces, which keep their noise.
"""

import numpy as np
import scipy.fft

from gpu_epsi.operators.volumes import time_first, time_last
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.measures import relative_noise

NOISY = 0.03  # relative noise below which the filter costs more signal than it saves
OVERSUBTRACTION = 1.5  # random peaks of the noise's spectrum would pass otherwise
FEWEST_GATHERS = 8  # one alone has too few wavenumbers to tell its noise from its signal


def _filtered(gathers: Gathers, top: float) -> Gathers:
    backend, xp = gathers.backend, gathers.backend.xp
    padded = scipy.fft.next_fast_len(gathers.samples + gathers.samples // 8, real=True)
    spectrum = time_first(backend, backend.rfft(gathers.traces, padded)[..., : int(top * padded * gathers.dt) + 1])

    def weigh(slab: slice) -> None:
        plane_waves = backend.fft2(spectrum[slab].copy(), (1, 2))
        power = abs(plane_waves) ** 2
        # Signal fills a small part of the plane, and the power of Gaussian noise has the median ln 2.
        noise = xp.median(power.reshape(len(power), -1), axis=1)[:, None, None] / np.log(2).item()
        for axis in (1, 2):
            power = (power + xp.roll(power, 1, axis) + xp.roll(power, -1, axis)) / 3
        plane_waves *= (1 - OVERSUBTRACTION * noise / (power + backend.tiny)).clip(0, 1)
        spectrum[slab] = backend.fft2(plane_waves, (1, 2), inverse=True)

    backend.for_each(backend.batches(len(spectrum), 8 * spectrum[0].size), weigh)
    traces = backend.irfft(time_last(backend, spectrum), padded)[..., : gathers.samples]
    return gathers.holding(traces * backend.upload(gathers.live[..., None]))


def denoised(gathers: Gathers, top: float) -> Gathers:
    """The same gathers unless they are noisy; then with less noise, and nothing above `top` hertz."""
    some = gathers.select(gathers.fullest(4))
    rows = some.traces.reshape(-1, some.samples)[gathers.backend.index(np.flatnonzero(some.live))]
    if len(gathers) < FEWEST_GATHERS or relative_noise(gathers.backend, rows) < NOISY:
        return gathers
    parts = [_filtered(subline, top).traces for subline in gathers.by_subline()]
    return gathers.holding(parts[0] if len(parts) == 1 else gathers.backend.xp.concatenate(parts))
