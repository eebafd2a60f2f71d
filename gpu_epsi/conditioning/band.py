"""The frequencies that hold signal."""

import numpy as np
import scipy.fft

from gpu_epsi.wavefield.gathers import Band, Gathers

LOW_CUT = 4.5  # Hz; below it, swell noise would decide every fit
ENERGY_ABOVE_TOP = 2e-3
SAMPLED_SHOTS = 4


def low_cut(gathers: Gathers) -> Gathers:
    backend, samples = gathers.backend, gathers.traces.shape[2]
    padded = scipy.fft.next_fast_len(samples + min(samples, round(3 / (LOW_CUT * gathers.dt))), real=True)
    ratio = (np.fft.rfftfreq(padded, gathers.dt) / LOW_CUT) ** 8
    spectra = backend.rfft(gathers.traces, padded)
    spectra *= backend.constant(ratio / (1 + ratio))
    return gathers.holding(backend.xp.ascontiguousarray(backend.irfft(spectra, padded)[..., :samples]))


def signal_band(gathers: Gathers) -> Band:
    """From the nearer half of the spread, with a gain that evens out the spreading."""
    some = gathers.shots(gathers.fullest(SAMPLED_SHOTS))
    near = some.live & (np.abs(some.offsets) <= np.median(np.abs(some.offsets[some.live.any(axis=0)])))
    backend, samples = gathers.backend, len(gathers.time)
    traces = some.traces.reshape(-1, samples)[backend.index(np.flatnonzero(near))].astype(np.float64)
    traces *= backend.upload(np.minimum(some.time, 2.0), np.float64)
    traces /= backend.xp.sqrt((traces * traces).sum(axis=1))[:, None] + 1e-300
    power = backend.download((abs(backend.rfft(traces, samples)) ** 2).sum(axis=0)) + 1e-300
    frequencies = np.fft.rfftfreq(samples, gathers.dt)
    centre = float(power @ frequencies / power.sum())
    top = 1.15 * float(np.interp(1 - ENERGY_ABOVE_TOP, np.cumsum(power) / power.sum(), frequencies))
    # White noise reaches any frequency, but groups too far apart cannot have sampled it.
    return Band(1 / centre, float(np.clip(top, 1.5 * centre, min(3 * centre, 0.45 / gathers.dt))))
