"""Traces between aliased ones. Gülünay (2003), Seismic trace interpolation in the Fourier transform domain.

In a small patch events are planes, so the spectrum at f / ratio, which is not aliased, is that at f on a grid that is
`ratio` times finer. It says how to share out the aliases.
"""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend, Shape3
from gpu_epsi.operators.patches import Patches, real_pairs

FLAT_SHARE = 1e-3  # of the mean power goes to the least aliased wave, for where the low frequencies hold nothing
FAINTEST = 1e-20  # a power, in traces whose peak is about one; less would give subnormal numbers


def between(backend: Backend, volume: Array, ratio: int, halves: Shape3, top: float, out: Array) -> None:
    """Add to `out[row, column, step, time]` the traces at each `1 / ratio` after those of `volume[row, column, time]`.

    `halves` are half a patch's sizes, and `top` is the highest frequency in cycles a sample.
    """
    rows, columns, times = (Patches(*sizes) for sizes in zip(volume.shape, halves))
    width, count, length = (2 * half for half in halves)
    across, along = np.fft.fftfreq(width), np.fft.fftfreq(ratio * count, 1 / ratio)  # runs of `count` are aliases
    frequencies = times.frequencies(top)

    def analysis(scale: int, wavenumbers: np.ndarray) -> tuple[Array, ...]:
        in_time = real_pairs(times.waves(frequencies / scale))
        return tuple(
            map(backend.constant, (in_time, rows.waves(across / scale).T, columns.waves(wavenumbers / scale).T))
        )

    own, low = analysis(1, along[:count]), analysis(ratio, along)
    flat = backend.constant(FLAT_SHARE * (np.exp(-((2 * along[:, None]) ** 8)) + 1e-6))
    to_columns = [backend.constant(columns.waves(along, step / ratio).conj() / count) for step in range(1, ratio)]
    to_rows = backend.constant(rows.waves(across).conj() / width)
    to_times = backend.constant(real_pairs(times.waves(frequencies)).T / times.half)

    def spectra(patches: Array, in_time: Array, in_rows: Array, in_columns: Array) -> Array:
        """From `[row, column, patch, time]` to `[wave across, patch along, wave along, patch and frequency]`."""
        waves = in_rows @ (patches.reshape(-1, length) @ in_time).view(backend.complex).reshape(width, -1)
        return in_columns @ waves.reshape(width, columns.length, -1).take(backend.index(columns.mirrored), axis=1)

    def shared_out(patches: Array) -> Array:
        slow = spectra(patches, *low)
        prior = slow.real**2 + slow.imag**2 + FAINTEST
        prior *= backend.xp.sqrt(prior)  # sharper than the power, since the low frequencies blur each event
        prior += flat * prior.mean(axis=0).mean(axis=1)[:, None]
        prior = prior.reshape(width, -1, ratio, count, prior.shape[3])
        return (prior * (spectra(patches, *own) / prior.sum(axis=2))[:, :, None]).reshape(slow.shape)

    def work(number: int) -> None:
        first, slab = (number - 1) * rows.half, volume[backend.index(rows.mirrored[number])]
        inside = slice(max(-first, 0), min(width, rows.length - first))
        made = backend.zeros((ratio - 1, inside.stop - inside.start, columns.length, *times.cells.shape))
        for run in backend.batches(len(times.cells), 4 * ratio * width * columns.length * length):
            shared = shared_out(slab.take(backend.index(times.mirrored[run]), axis=2))
            for own_step, synthesis in zip(made, to_columns):
                waves: Array = (to_rows[inside] @ columns.joined(synthesis @ shared, 1).reshape(width, -1)).view(
                    backend.real
                )
                own_step[:, :, run] = (waves.reshape(-1, len(to_times)) @ to_times).reshape(own_step[:, :, run].shape)
        out[first + inside.start : first + inside.stop] += times.joined(made, 3).transpose(1, 2, 0, 3)

    for turn in (0, 1):  # neighbours write to the same rows
        backend.for_each(range(turn, len(rows.cells), 2), work)
