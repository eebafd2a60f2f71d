"""Reflections that are planted in the data, to measure what a subtraction does to primaries."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.volumes import gaussians, smooth
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.water import Water

PLACES = (0.06, 0.2, 0.4, 0.62)  # shares of the time from the first multiple to the end of the fit
CLEARANCE = 2.0  # dominant periods
GRADIENT = 500.0  # m/s of stacking velocity gained in a second below the sea floor
STRENGTH = 2.0  # their peak over the local rms of the data
LEVEL_WINDOW = (2.5, 4.0)  # traces and dominant periods
SPECTRUM_WINDOW = 0.25  # of the dominant frequency; a finer spectrum would give the events the multiples' ringing


def _delays(span: float, floor: float, period: float) -> list[float]:
    """After the first multiple. No event may lie on another, or where another's multiples are predicted."""
    delays: list[float] = []
    for place in PLACES:
        for delay in np.arange(max(place * span, period), max(0.9 * span, 1.1 * period), period / 2).tolist():
            if all(
                abs(abs(delay - other) - order * floor) > CLEARANCE * period for other in delays for order in range(3)
            ):
                delays.append(delay)
                break
    return delays


def events_at(gathers: Gathers, band: Band, weight: Array, end: float, arrivals: list[np.ndarray]) -> list[Array]:
    """Volumes like the traces, each with one event of the data's own spectrum and level, where `weight` is not zero.

    `arrivals` are `[shot, channel]`, s.
    """
    backend, xp, samples = gathers.backend, gathers.backend.xp, len(gathers.time)
    padded = 2 * samples
    frequencies = np.fft.rfftfreq(padded, gathers.dt)
    frequencies = frequencies[frequencies < band.top]
    gained = (weight * gathers.traces * backend.upload(gathers.time * (gathers.time < end))).reshape(-1, samples)
    spectra = backend.rfft(xp.ascontiguousarray(gained[:: max(1, len(gained) // 50)]), padded)[:, : len(frequencies)]
    nodes = np.linspace(0, band.top, 80)
    power = gaussians(nodes, frequencies, SPECTRUM_WINDOW / band.period) @ backend.download(
        (abs(spectra) ** 2).sum(axis=0)
    )
    amplitude = np.interp(frequencies, nodes, np.sqrt(power) * np.minimum(1, np.minimum(nodes, nodes[::-1]) / nodes[8]))
    fine = 4 * round(8 * band.period / gathers.dt)  # samples to each side of the wavelet's centre, at a quarter of dt
    wavelet = np.cos(2 * np.pi * np.outer(gathers.dt / 4 * np.arange(-fine, fine + 1), frequencies)) @ amplitude
    wavelet = backend.upload(wavelet * np.hanning(len(wavelet)) * STRENGTH / (wavelet.max() + 1e-300))
    level = xp.sqrt(
        abs(smooth(backend, gathers.traces**2, LEVEL_WINDOW[0], LEVEL_WINDOW[1] * band.period / gathers.dt))
    )
    level *= -1.0 if float((gathers.traces**3).sum()) < 0 else 1.0  # so that the data's polarity changes nothing
    events = []
    for arrival in (time / gathers.dt for time in arrivals):
        size = backend.interpolate(level, backend.upload(arrival[..., None]))
        where = backend.upload(4.0 * np.arange(samples) + fine) - backend.upload(4 * arrival[..., None])
        events.append(size * backend.interpolate(wavelet, where) * (weight > 0))
    return events


def reflections(gathers: Gathers, water: Water, band: Band, weight: Array, end: float) -> list[Array]:
    """As `events_at`, below the first multiple, with the moveout of a usual earth."""
    if gathers.ends is not None:  # an event in the padding would be all but zero, and its share meaningless
        end = min(end, float(np.median(gathers.ends[..., 1][gathers.live])))
    first, floor = 2 * water.floor[:, None], float(water.floor.mean())
    starts = [first + delay for delay in _delays(min(end, gathers.time[-1]) - 2 * floor, floor, band.period)]
    arrivals = [np.hypot(t, gathers.offsets / (water.velocity + GRADIENT * (t - first / 2))) for t in starts]
    return events_at(gathers, band, weight, end, arrivals)


def shares_kept(events: list[Array], change: Array) -> np.ndarray:
    """`change` is how much more was subtracted with the events than without. Those that miss the data are left out."""
    sums = np.array([[float((event * other).sum()) for other in (change, event)] for event in events])
    present = sums[sums[:, 1] > 0]
    return 1 - present[:, 0] / present[:, 1] if len(present) else np.ones(1)
