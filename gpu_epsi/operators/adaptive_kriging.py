"""Traces in a wide hole, by kriging under the spectrum that the traces around it show.

Liu and Sacchi (2004), Minimum weighted norm interpolation of seismic records. A short window holds few events, and so
few wavenumbers at each frequency. Each round estimates them from the last round's traces.
"""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.patches import Patches, real_pairs
from gpu_epsi.operators.volumes import gaussians

ROUNDS = 3
NOISE = 1e-3  # of the power
PERIOD = 2.5  # times the span of the places, after which the wavefield seems to repeat


def across_hole(backend: Backend, traces: Array, places: tuple[np.ndarray, np.ndarray], half: int, top: float) -> Array:
    """From `traces[gather, known, time]` to `[gather, wanted, time]`. The known and the wanted `places` are in steps.

    A window is twice `half` samples long, and `top` is the highest frequency in cycles a sample.
    """
    times, even = Patches(traces.shape[2], half), np.arange(places[0].min(), places[0].max() + 0.5)
    frequencies, wavenumbers = times.frequencies(top), np.fft.fftfreq(int(PERIOD * len(even)))
    known, wanted, everywhere = (np.exp(2j * np.pi * np.outer(wavenumbers, own)) for own in (*places, even))
    taper = np.sin(np.pi * (np.arange(len(even)) + 1) / (len(even) + 1))
    turns = np.abs(np.subtract.outer(wavenumbers, wavenumbers) + 0.5) % 1 - 0.5
    over_wavenumber = backend.constant(np.exp(-0.5 * (turns * len(wavenumbers)) ** 2).round(4))
    over_frequency = backend.constant(gaussians(np.arange(len(frequencies)), np.arange(len(frequencies)), 1.0))
    covariances = backend.constant(real_pairs((known[:, :, None] * known[:, None].conj()).reshape(len(known), -1)))
    noise, shape = backend.constant(NOISE * np.eye(len(places[0])) + 0j), (-1, len(frequencies), len(wavenumbers))

    windows = traces.take(backend.index(times.mirrored), axis=2)
    spectra: Array = (windows.reshape(-1, 2 * half) @ backend.constant(real_pairs(times.waves(frequencies)))).view(
        backend.complex
    )
    spectra = spectra.reshape(*traces.shape[:2], -1).swapaxes(1, 2).reshape(-1, traces.shape[1])
    seen = spectra @ backend.constant((known.conj() * np.interp(places[0], even, taper)).T)
    for _ in range(ROUNDS):
        power = (over_frequency @ (seen.real**2 + seen.imag**2).reshape(shape)).reshape(seen.shape) @ over_wavenumber
        power /= power.sum(axis=1)[:, None] + backend.tiny
        systems = (power @ covariances).view(backend.complex).reshape(-1, *noise.shape) + noise
        waves = power * (backend.solve(systems, spectra[..., None])[..., 0] @ backend.constant(known.conj().T))
        seen = waves @ backend.constant((everywhere * taper) @ everywhere.conj().T / len(wavenumbers))
    made = (waves @ backend.constant(wanted)).reshape(len(traces), -1, wanted.shape[1]).swapaxes(1, 2)
    made = backend.xp.ascontiguousarray(made).view(backend.real).reshape(-1, 2 * len(frequencies))
    made = made @ backend.constant(real_pairs(times.waves(frequencies)).T / half)
    return times.joined(made.reshape(len(traces), -1, *times.cells.shape), 2)
