"""The linear solve of a long streamer line, for the recorded traces of some of its shots."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.banded import BandedLayout
from gpu_epsi.prediction.epsi.linear_solve import TIME_DAMPING, surface_factor
from gpu_epsi.wavefield.banded import BandedProfile
from gpu_epsi.wavefield.line import end_taper
from gpu_epsi.wavefield.upgoing import Upgoing

MARGIN = 500.0  # m beyond a shot and its receivers, in which their multiples may bounce


def _spectrum(upgoing: Upgoing[BandedProfile], gain: Array) -> Array:
    """`[frequency, cell]`."""
    backend, line, sampling = upgoing.backend, upgoing.line, upgoing.traits.sampling
    count, passband = len(sampling.frequencies), backend.constant(sampling.passband)
    out = backend.zeros((count, line.known.size + 1), backend.complex)
    stations = line.known.shape[1]

    def transform(offsets: slice) -> None:
        traces = upgoing.patched(line.data, (offsets, slice(None))).reshape(-1, sampling.samples)
        spectra = backend.rfft(traces * gain, sampling.padded)[:, :count] * passband
        out[:, offsets.start * stations : offsets.stop * stations] = backend.transposed(spectra)

    backend.for_each(backend.batches(len(line.known), 2 * stations * sampling.samples), transform)
    return out


def band_multiples(upgoing: Upgoing[BandedProfile], wavelet: np.ndarray, shots: np.ndarray, steps: np.ndarray) -> Array:
    """`[shot, step, time]`, for the stations `shots` and the offsets `steps`."""
    backend, line, sampling = upgoing.backend, upgoing.line, upgoing.traits.sampling
    count, gain = line.known.shape[1], np.exp(-TIME_DAMPING / sampling.padded * np.arange(sampling.samples))
    layout = BandedLayout(backend, count, shots, steps, round(MARGIN / line.dx))
    spectra = layout.multiples(
        _spectrum(upgoing, backend.constant(gain)),
        backend.upload(surface_factor(upgoing.traits, wavelet, None)),
        end_taper(count),
        backend.upload(np.append(line.far_taper, 0)),
    )
    first = upgoing.multiple_onsets[
        np.abs(steps), np.maximum(shots[:, None], shots[:, None] - steps).clip(0, count - 1)
    ]
    out, time = backend.zeros((*first.shape, sampling.samples)), backend.constant(np.arange(sampling.samples))

    def transform(part: slice) -> None:
        own = backend.transposed(spectra[:, part].reshape(len(spectra), -1))
        traces = backend.irfft(own, sampling.padded)[:, : sampling.samples] * backend.constant(1 / gain)
        out[part] = (traces * (time >= backend.upload(first[part].reshape(-1, 1)))).reshape(-1, *out.shape[1:])

    backend.for_each(backend.batches(len(out), 2 * len(steps) * sampling.samples), transform)
    return out
