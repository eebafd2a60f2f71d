"""Wiener filtering in frequency and wavenumber, for the data that the operator holds.

Noise in the operator is convolved with every primary and lands in the multiples. The subtraction itself is always
made from the recorded traces, which keep their noise.
"""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.products import slabs
from gpu_epsi.wavefield.upgoing import Held, Upgoing

NOISY = 0.03  # relative noise below which the filter costs more signal than it saves
OVERSUBTRACTION = 1.5  # random peaks of the noise's spectrum would pass otherwise


def _filtered_cube(upgoing: Upgoing[Held]) -> Array:
    backend, xp = upgoing.backend, upgoing.backend.xp
    cube = upgoing.cube()
    spectrum = upgoing.spectra.forward(cube)

    def weigh(slab: slice) -> None:
        plane_waves = backend.fft2(spectrum[slab].copy(), (1, 2))
        power = abs(plane_waves) ** 2
        # Signal fills a small part of the plane, and the power of Gaussian noise has the median ln 2.
        noise = xp.median(power.reshape(len(power), -1), axis=1)[:, None, None] / np.log(2).item()
        for axis in (1, 2):
            power = (power + xp.roll(power, 1, axis) + xp.roll(power, -1, axis)) / 3
        plane_waves *= (1 - OVERSUBTRACTION * noise / (power + 1e-30)).clip(0, 1)
        spectrum[slab] = backend.fft2(plane_waves, (1, 2), inverse=True)

    backend.for_each(slabs(backend, spectrum), weigh)
    return upgoing.spectra.inverse(spectrum, cube, first=upgoing.mute())


def denoised(upgoing: Upgoing[Held]) -> Array:
    return upgoing.as_traces(_filtered_cube(upgoing))
