"""The near gap by moveout: each sample moves inward along the hyperbola that best fits the nearest traces there."""

import numpy as np
import scipy.fft

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.volumes import ramp, smooth
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.upgoing import Source
from gpu_epsi.wavefield.water import Water

SCANNED = 150.0  # m of offsets
SCANNED_TRACES = 8
VELOCITIES = 20
FASTEST, STEEPEST = 4000.0, 1500.0  # m/s, and m/s gained in a second below the sea floor
WATER_LEVEL = 0.05  # of the wavelet's peak amplitude, when dividing by it
# Traces whose moveout differs by less than this many periods are averaged, which spares the gap their noise. With the
# wavelet taken out, events are sharper.
STACKED = (0.25, 0.08)


def _slowness(near: Gathers, water: Water, band: Band) -> Array:
    """`[shot, 1, time]`: the squared slowness by semblance, in samples squared over square metres."""
    backend, xp = near.backend, near.backend.xp
    speeds = np.linspace(water.velocity**-2, FASTEST**-2, VELOCITIES) ** -0.5
    samples, width = np.arange(len(near.time)), band.period / near.dt
    stacks, energies = (backend.zeros((len(near.live), VELOCITIES, len(samples))) for _ in range(2))
    travel = backend.constant((near.offsets[:, None] / (speeds[:, None, None] * near.dt)) ** 2)
    where = xp.sqrt(backend.constant(samples**2) + travel)

    def scan(trials: slice) -> None:
        shape = len(near.live), trials.stop - trials.start, *near.traces.shape[1:]
        flat = backend.interpolate(xp.broadcast_to(near.traces[:, None], shape), where[trials])
        stacks[:, trials], energies[:, trials] = flat.sum(axis=2) ** 2, (flat * flat).sum(axis=2)

    backend.for_each(backend.batches(VELOCITIES, 8 * near.traces.size), scan)
    semblance = smooth(backend, stacks, 0, width) / (smooth(backend, energies, 0, width) + 1e-30)
    possible = water.floor[:, None] + (speeds - water.velocity) / STEEPEST
    semblance = (semblance + 1e-6) * ramp(backend, near.time, np.where(speeds > speeds[0] + 1, possible, -1), near.dt)
    best = (semblance >= semblance.max(axis=1)[:, None]).astype(backend.real)
    picked = (best * backend.upload((speeds[:, None] * near.dt) ** -2)).sum(axis=1) / best.sum(axis=1)
    return smooth(backend, xp.ascontiguousarray(picked[:, None]), 0, width)


def wavelet_shaping(source: Source, padded: int) -> np.ndarray:
    """A spectrum that can be divided by. Moveout is right for spikes, but misplaces the tail of a wavelet."""
    spectrum = np.fft.rfft(source.wavelet, padded) * np.exp(-2j * np.pi * np.fft.rfftfreq(padded) * source.lags[0])
    return np.asarray(
        np.exp(1j * np.angle(spectrum)) * (np.abs(spectrum) / (np.abs(spectrum).max() or 1) + WATER_LEVEL)
    )


def filtered(backend: Backend, traces: Array, spectrum: np.ndarray, padded: int) -> Array:
    return backend.irfft(backend.rfft(traces, padded) * backend.upload(spectrum), padded)[..., : traces.shape[-1]]


def fill_gap(
    side: Gathers,
    wanted: np.ndarray,
    water: Water,
    band: Band,
    source: Source | None = None,
    stacked: float = STACKED[0],
) -> Array:
    """`[shot, wanted, time]`, from complete gathers whose offsets are positive."""
    backend, xp = side.backend, side.backend.xp
    near = side.near(side.offsets[min(3, len(side.offsets) - 1)] + SCANNED, 1e6)
    if source:
        padded = scipy.fft.next_fast_len(len(near.time) + 2 * len(source.lags), real=True)
        spectrum = wavelet_shaping(source, padded)
        near = near.holding(xp.ascontiguousarray(filtered(backend, near.traces, 1 / spectrum, padded)))
        return filtered(backend, fill_gap(near, wanted, water, band, stacked=STACKED[1]), spectrum, padded)
    chosen = np.unique(np.linspace(0, len(near.offsets) - 1, SCANNED_TRACES).round().astype(int))
    scanned = Gathers(
        backend,
        near.traces[:, backend.index(chosen)],
        near.live,
        near.offsets[chosen],
        near.positions,
        near.dt,
    )
    slowness = _slowness(scanned, water, band)
    time = backend.upload(np.arange(len(near.time)) + 1e-3)
    recorded = xp.sqrt(time**2 + slowness * backend.upload(near.offsets[:, None] ** 2))
    share = xp.exp(-(((recorded - recorded[:, :1]) * (near.dt / (stacked * band.period))) ** 2).clip(0, 30))
    power = 1.0 if water.point_source else 0.5  # of the time, by which amplitudes fall
    zero = (share * backend.interpolate(near.traces, recorded) * recorded**power).sum(axis=1) / share.sum(axis=1)
    zero *= ramp(backend, near.time, water.floor - 1.3 * band.period, 0.65 * band.period)

    squares = backend.upload(wanted[:, None] ** 2)
    shape = (len(wanted), *zero.shape)

    def zero_offset_time(slowness: Array) -> Array:
        return xp.ascontiguousarray(xp.sqrt((time**2 - slowness * squares).clip(0, None)).swapaxes(0, 1))

    # The velocity belongs to the time at zero offset, so it is looked up again there.
    top = slowness[:, 0, :1]
    local = backend.interpolate(slowness[:, 0] - top, zero_offset_time(slowness).clip(0, shape[2] - 5)) + top
    return (backend.interpolate(zero, zero_offset_time(local.swapaxes(0, 1))) / (time + 1) ** power).swapaxes(0, 1)
