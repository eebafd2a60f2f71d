"""Two flat reflectors under the sea, by plane waves. The wavelet is known in the data's own unit."""

from functools import cache

import numpy as np
import scipy.fft

from tests.support import ricker

DT, DX, START = 0.004, 10.0, -0.06


@cache
def two_reflectors(behind, contrast, floor=0.24, hertz=27, stations=48, samples=240):
    """The data, the primaries and the wavelet. The second primary lies so long `behind` the floor's first multiple.

    Densities alone make the `contrast` and the floor's 0.33, so both hold at all angles, and mirror sources are exact.
    """
    laplace, wavenumbers = 2 + 2j * np.pi * np.fft.rfftfreq(1536, DT), 2 * np.pi * np.fft.fftfreq(768, DX)
    rate = np.sqrt(laplace**2 + (1500 * wavenumbers[:, None]) ** 2)
    below = contrast * np.exp(-rate * (floor + behind))
    earth = np.exp(-rate * floor) * (0.33 + below) / (1 + 0.33 * below)
    times = START + DT * np.arange(31)
    wavelet = ricker(times, hertz)
    spectra = np.exp(-np.outer(laplace, times)) @ wavelet * np.stack([earth / (1 + earth), earth])
    traces = scipy.fft.irfft(scipy.fft.ifft(spectra, axis=1)[:, :stations])[..., :samples]
    data, primaries = (traces * np.exp(2 * DT * np.arange(samples)))[
        :, np.abs(np.subtract(*np.indices((stations,) * 2)))
    ]
    return data.astype(np.float32), primaries.astype(np.float32), wavelet
