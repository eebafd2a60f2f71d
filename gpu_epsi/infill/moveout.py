"""The near gap by moveout: each sample moves inward along the hyperbola that best fits the nearest traces there."""

import numpy as np
import scipy.fft

from gpu_epsi.backends.interface import Array
from gpu_epsi.infill.radon import gap_by_radon
from gpu_epsi.operators.volumes import filtered, ramp, smooth
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.wavelet import Wavelet

SCANNED = 4.0  # dominant wavelengths of offset; over more, events are no longer hyperbolas
SCANNED_TRACES = 8
VELOCITIES = 20
FASTEST = 4000.0  # m/s
MAX_VELOCITY_GRADIENT = 40.0  # m/s of stacking velocity gained in a dominant period below the floor
PRECURSOR = 1.3  # dominant periods before the floor's time at which its reflection begins; earlier lie refractions
WATER_LEVEL = 0.05  # of the wavelet's peak amplitude, when dividing by it
# Traces whose moveout differs by less than this many periods are averaged, which spares the gap their noise. With the
# wavelet taken out, events are sharper.
STACKED, STACKED_SPIKES = 0.25, 0.06


def scanned_reach(grid: np.ndarray, scene: Scene) -> float:
    """The last offset that `fill_gap` uses, of those that lie beside the gap."""
    return float(grid[min(3, len(grid) - 1)] + SCANNED * scene.wavelength)


def _slowness(near: Gathers, scene: Scene) -> Array:
    """`[gather, 1, time]`: the squared slowness by semblance, in samples squared over square metres."""
    backend, xp, count = near.backend, near.backend.xp, near.offsets.shape[1]
    chosen = np.unique(np.linspace(0, count - 1, SCANNED_TRACES).round().astype(int))
    traces = near.traces[:, backend.index(chosen)]
    speeds = np.linspace(scene.velocity**-2, FASTEST**-2, VELOCITIES) ** -0.5
    stacks, energies = (backend.zeros((len(near), VELOCITIES, near.samples)) for _ in range(2))
    travel = backend.constant((near.offsets[0, chosen, None] / (speeds[:, None, None] * near.dt)) ** 2)
    where, width = xp.sqrt(backend.constant(np.arange(near.samples) ** 2) + travel), scene.period / near.dt

    def scan(trials: slice) -> None:
        shape = len(near), trials.stop - trials.start, *traces.shape[1:]
        flat = backend.interpolate(xp.broadcast_to(traces[:, None], shape), where[trials])
        stacks[:, trials], energies[:, trials] = flat.sum(axis=2) ** 2, (flat * flat).sum(axis=2)

    backend.for_each(backend.batches(VELOCITIES, 8 * traces.size), scan)
    semblance = smooth(backend, stacks, 0, width) / (smooth(backend, energies, 0, width) + backend.tiny)
    possible = scene.under_shots(near)[:, None] + (speeds - scene.velocity) / MAX_VELOCITY_GRADIENT * scene.period
    possible[:, 0] = -near.dt
    semblance = (semblance + 1e-6) * ramp(backend, near.time, possible, near.dt)
    best = (semblance >= semblance.max(axis=1)[:, None]).astype(backend.real)
    picked = (best * backend.upload((speeds[:, None] * near.dt) ** -2)).sum(axis=1) / best.sum(axis=1)
    return smooth(backend, xp.ascontiguousarray(picked[:, None]), 0, width)


def _inward(near: Gathers, wanted: np.ndarray, scene: Scene, slowness: Array, stacked: float) -> Array:
    backend, xp = near.backend, near.backend.xp
    time = backend.upload(np.arange(near.samples) + 1e-3)
    recorded = xp.sqrt(time**2 + slowness * backend.upload(near.offsets[0, :, None] ** 2))
    share = xp.exp(-(((recorded - recorded[:, :1]) * (near.dt / (stacked * scene.period))) ** 2).clip(0, 30))
    # Amplitudes stay: towards the vertical, a reflector loses about what the shorter path gains.
    zero = (share * backend.interpolate(near.traces, recorded)).sum(axis=1) / share.sum(axis=1)
    zero *= ramp(backend, near.time, scene.under_shots(near) - PRECURSOR * scene.period, PRECURSOR / 2 * scene.period)
    squares = backend.upload(wanted[:, None] ** 2)

    def zero_offset_time(slowness: Array) -> Array:
        return xp.ascontiguousarray(xp.sqrt((time**2 - slowness * squares).clip(0, None)).swapaxes(0, 1))

    # The velocity belongs to the time at zero offset, so it is looked up again there.
    top = slowness[:, 0, :1]
    local = backend.interpolate(slowness[:, 0] - top, zero_offset_time(slowness).clip(0, near.samples - 5)) + top
    return backend.interpolate(zero, zero_offset_time(local.swapaxes(0, 1))).swapaxes(0, 1)


def fill_gap(beside: Gathers, wanted: np.ndarray, scene: Scene, gaps: str, wavelet: Wavelet | None = None) -> Array:
    """`[gather, wanted, time]`, from complete gathers that share their positive offsets, by the choice `gaps`."""
    backend, near = beside.backend, beside.near(scanned_reach(beside.offsets[0], scene))
    if gaps == "radon":
        return gap_by_radon(near, wanted, scene)
    if gaps == "nmo":
        water = backend.zeros((len(near), 1, near.samples)) + (scene.velocity * near.dt) ** -2
        return _inward(near, wanted, scene, water, STACKED_SPIKES)
    if wavelet is None or not wavelet.samples.any():
        return _inward(near, wanted, scene, _slowness(near, scene), STACKED)
    padded = scipy.fft.next_fast_len(near.samples + 2 * len(wavelet.samples), real=True)
    spectrum = np.fft.rfft(wavelet.samples, padded) * np.exp(-2j * np.pi * np.fft.rfftfreq(padded) * wavelet.first)
    spectrum = np.exp(1j * np.angle(spectrum)) * (np.abs(spectrum) / np.abs(spectrum).max() + WATER_LEVEL)
    spikes = near.holding(filtered(backend, near.traces, 1 / spectrum, padded))
    return filtered(backend, _inward(spikes, wanted, scene, _slowness(spikes, scene), STACKED_SPIKES), spectrum, padded)
