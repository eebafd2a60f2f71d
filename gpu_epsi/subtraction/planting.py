"""Reflections that are planted in the data, to measure what a subtraction does to primaries."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.volumes import gaussians
from gpu_epsi.subtraction.matching import local_power
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.passband import Passband
from gpu_epsi.wavefield.scene import Scene

PLACES = (0.06, 0.2, 0.4, 0.62)  # shares of the time from the first multiple to the end of the fit
CLEARANCE = 2.0  # dominant periods
VELOCITY_GRADIENT = 13.0  # m/s of stacking velocity gained in a dominant period below the sea floor
UNDULATION = (25.0, 3.0)  # traces to a radian, and dominant periods
STRENGTH = 2.0  # their peak over the local rms of the data
LEVEL_WINDOW = (2.5, 4.0)  # traces and dominant periods
SPECTRUM_WINDOW = 0.25  # of the dominant frequency; a finer spectrum would give the events the multiples' ringing


def events_at(gathers: Gathers, band: Passband, weight: Array, arrivals: list[np.ndarray]) -> list[Array]:
    """Volumes like the traces, each with one event of the data's own spectrum and level, where `weight` is not zero.

    `arrivals` are `[gather, channel]`, s.
    """
    backend, xp, samples = gathers.backend, gathers.backend.xp, gathers.samples
    padded = 2 * samples
    frequencies = np.fft.rfftfreq(padded, gathers.dt)
    frequencies = frequencies[frequencies < band.top]
    gained = (weight * gathers.traces * backend.upload(gathers.time / gathers.time[-1])).reshape(-1, samples)
    spectra = backend.rfft(xp.ascontiguousarray(gained[:: max(1, len(gained) // 50)]), padded)[:, : len(frequencies)]
    nodes = np.linspace(0, band.top, 80)
    power = gaussians(nodes, frequencies, SPECTRUM_WINDOW / band.period) @ backend.download(
        (abs(spectra) ** 2).sum(axis=0)
    )
    amplitude = np.interp(frequencies, nodes, np.sqrt(power) * np.minimum(1, np.minimum(nodes, nodes[::-1]) / nodes[8]))
    fine = 4 * round(8 * band.period / gathers.dt)  # samples to each side of the wavelet's centre, at a quarter of dt
    wavelet = np.cos(2 * np.pi * np.outer(gathers.dt / 4 * np.arange(-fine, fine + 1), frequencies)) @ amplitude
    wavelet = backend.upload(wavelet * np.hanning(len(wavelet)) * STRENGTH / (wavelet.max() + 1e-300))
    level = xp.sqrt(local_power(backend, gathers.traces, LEVEL_WINDOW, band.period / gathers.dt))
    level *= -1.0 if float((gathers.traces**3).sum()) < 0 else 1.0  # so that the data's polarity changes nothing
    events = []
    for arrival in (time / gathers.dt for time in arrivals):
        size, inside = (backend.interpolate(part, backend.upload(arrival[..., None])) for part in (level, weight))
        size *= inside > 0.5  # what became of a wavelet's tail alone would say nothing
        where = backend.upload(4.0 * np.arange(samples) + fine) - backend.upload(4 * arrival[..., None])
        events.append(size * backend.interpolate(wavelet, where) * (weight > 0))
    return events


def clear_delays(gathers: Gathers, scene: Scene, places: tuple[float, ...]) -> list[float]:
    """After the first multiple, s: near these shares of the time from there to the end of the fit, if there is room.

    No event may lie on another, or where its multiples or the floor's are predicted.
    """
    floor, period = float(scene.under_shots(gathers).mean()), scene.period
    end = min(scene.fit_end(gathers), gathers.time[-1], float(np.median(gathers.mask.end[gathers.live])))
    span, delays = end - 2 * floor, list[float]()
    for place in places:
        for delay in np.arange(max(place * span, period), max(0.9 * span, 1.1 * period), period / 2).tolist():
            apart = np.abs(np.abs(delay - np.r_[0, delays])[:, None] - floor * np.arange(3))
            if apart.min() > CLEARANCE * period:
                delays.append(delay)
                break
    return delays


def reflections(gathers: Gathers, scene: Scene, weight: Array) -> list[Array]:
    """As `events_at`, below the first multiple, with the moveout of a usual earth."""
    floor = scene.under_shots(gathers)[:, None]
    starts = [2 * floor + delay for delay in clear_delays(gathers, scene, PLACES)]
    speeds = [scene.velocity + VELOCITY_GRADIENT * (start - floor) / scene.period for start in starts]
    return events_at(
        gathers, scene.passband, weight, [np.hypot(t, gathers.offsets / v) for t, v in zip(starts, speeds)]
    )


def flat_events(gather: Gathers, band: Passband, moveout: float) -> list[Array]:
    """As `events_at`, on a corrected gather. Picks are never exact, so they keep `moveout` s at the far offset."""
    weight = (gather.traces != 0).astype(gather.backend.real)
    level = gather.backend.download(weight.sum(axis=(0, 1))).astype(float)
    times = np.interp(np.linspace(0, level.sum(), len(PLACES) + 2)[1:-1], np.cumsum(level), gather.time)
    curve = moveout * (gather.distances / gather.distances.max()) ** 2
    return events_at(gather, band, weight, [time + curve for time in times])


def events_across(gathers: Gathers, band: Passband, weight: Array, multiples: Array) -> list[Array]:
    """As `events_at`, where the geometry is not known: they undulate through the times that hold `multiples`."""
    level = gathers.backend.download(abs(multiples * weight).sum(axis=(0, 1))) ** 0.5
    times, trace = np.interp(np.array(PLACES) * level.sum(), np.cumsum(level), gathers.time), np.arange(weight.shape[1])
    waves = [
        time + UNDULATION[1] * band.period * np.sin(trace / UNDULATION[0] + turn) for turn, time in enumerate(times)
    ]
    return events_at(gathers, band, weight, [np.broadcast_to(wave, gathers.live.shape) for wave in waves])
