"""What is left of the multiples in a few gathers, from their input and their output alone.

A filter leaves nothing that correlates with its own models, so that would prove nothing. But a multiple that was
mispredicted still puts its energy where the prediction lies; and one that was missed still follows its primary.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from gpu_epsi.backends import elementary
from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.plane_waves import vertical_rate
from gpu_epsi.operators.volumes import filtered, smooth
from gpu_epsi.subtraction.stationary import EVENT_VELOCITY
from gpu_epsi.surfaces.stations import steep_waves
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.measures import periods_in
from gpu_epsi.wavefield.scene import Scene

# Each window is in traces and dominant periods.
GAIN_WINDOW = (12.0, 15.0)  # within which the data's level is evened out
EVENT_WINDOW, BACKGROUND_WINDOW = (0.5, 0.15), (8.0, 10.0)
RINGING_WINDOW = (6.0, 6.0)  # within which one gain and phase must serve
STRIPE, STRIPES = 3.0, 24  # dominant periods along the events' moveout, and in how many turns they are counted


class Remainder(NamedTuple):
    """Sums over gathers, under a gain that makes all times count alike. Those of several are added."""

    removed: float = 0.0  # energies
    kept: float = 0.0
    ringing: float = 0.0  # the part of `kept` that one more bounce in the water predicts
    periods: float = 0.0  # dominant ones, that hold multiples
    covariance: np.ndarray = np.zeros(1)  # [stripe]: of the envelopes of what was kept and of what was removed
    variance: np.ndarray = np.zeros(1)  # [stripe]: of the second

    @classmethod
    def of_all(cls, parts: "list[Remainder]") -> "Remainder":
        return cls._make(map(sum, zip(cls(), *parts)))

    @property
    def mispredicted(self) -> float:
        """The energy that is left under the removed multiples, over theirs.

        One strong primary on a multiple would pass for that, so its standard error among the stripes is taken off.
        """
        if not (variance := self.variance.sum()):
            return 0.0
        slope = self.covariance.sum() / variance
        return max(float(slope - np.linalg.norm(self.covariance - slope * self.variance) / variance), 0)

    @property
    def predictable(self) -> float:
        """The energy that still rings, over theirs."""
        return self.ringing / self.removed if self.removed else 0.0


def _bounced(gather: Gathers, scene: Scene) -> Array:
    """The reflections, once more through the water, as over a level floor."""
    backend, (_, channels, samples) = gather.backend, gather.traces.shape
    padded, width = scipy.fft.next_fast_len(2 * samples, real=True), scipy.fft.next_fast_len(2 * channels)
    reflections = gather.traces * gather.between(scene.arrival(gather) - 2 * scene.period, scene.period)
    spectra = backend.zeros((1, width, padded // 2 + 1), backend.complex)
    spectra[:, :channels] = backend.rfft(reflections, padded)
    omega = 2 * np.pi * np.fft.rfftfreq(padded, gather.dt)
    wavenumbers = 2 * np.pi * np.fft.fftfreq(width, gather.spacing)
    rate = vertical_rate(backend, 1j * omega + 1e-3 * omega[1], wavenumbers, scene.velocity)
    sine = backend.upload(np.abs(wavenumbers[:, None]) * scene.velocity) / backend.upload(omega.clip(omega[1]))
    delay = elementary.exp(backend.xp, -float(scene.under_shots(gather)[0]) * rate) * steep_waves(sine)
    spectra = backend.fft2(backend.fft2(spectra, (0, 1)) * delay, (0, 1), inverse=True)
    return backend.xp.ascontiguousarray(backend.irfft(spectra[:, :channels], padded)[..., :samples])


def remainder(gather: Gathers, multiples: Array, scene: Scene) -> Remainder:
    """Of one gather, and the `multiples` that were removed from it."""
    backend, period = gather.backend, scene.period / gather.dt
    padded, zone = scipy.fft.next_fast_len(gather.samples + round(8 * period), real=True), scene.fit_weight(gather)
    frequencies = np.fft.rfftfreq(padded, gather.dt)
    band = scene.passband.low_cut(frequencies) * (frequencies < scene.passband.top)

    def mean(volume: Array, window: tuple[float, float]) -> Array:
        return smooth(backend, volume, window[0], window[1] * period)

    def analytic(volume: Array) -> Array:
        return backend.xp.concatenate([filtered(backend, volume, band * turn, padded) for turn in (1, -1j)])

    def varying(power: Array) -> Array:
        fine = mean(power, EVENT_WINDOW) * zone
        return (fine - mean(fine, BACKGROUND_WINDOW) / (mean(zone, BACKGROUND_WINDOW) + 1e-6)) * zone

    data, removed, bounced = map(analytic, (gather.traces, multiples, _bounced(gather, scene)))
    level = abs(mean(data[:1] ** 2 * zone, GAIN_WINDOW)) / (mean(zone, GAIN_WINDOW) + 1e-6)
    gain = backend.xp.sqrt(zone / (level + 1e-9 * level.max() + backend.tiny))
    kept, removed, bounced = (data - removed) * gain, removed * gain, bounced * gain
    kept_power, removed_power, bounced_power = ((part * part).sum(axis=0)[None] for part in (kept, removed, bounced))
    cross = backend.xp.stack([(kept * bounced).sum(axis=0), kept[1] * bounced[0] - kept[0] * bounced[1]])
    ringing = (mean(cross, RINGING_WINDOW) ** 2).sum(axis=0) / (abs(mean(bounced_power, RINGING_WINDOW)) + 1e-4)
    envelope = varying(removed_power)
    sums = removed_power.sum(), kept_power.sum(), (ringing * zone).sum(), periods_in(zone, period)
    products = backend.xp.concatenate([varying(kept_power), envelope]) * envelope
    by_time = backend.warp(products, (gather.offsets / (EVENT_VELOCITY * gather.dt)) ** 2).sum(axis=1)
    by_time = backend.download(by_time).astype(float)
    stripe = (np.arange(gather.samples) / (STRIPE * period)).astype(int) % STRIPES
    covariance, variance = (np.bincount(stripe, own, STRIPES) for own in by_time)
    return Remainder._make([*backend.download(backend.xp.stack(sums)).tolist(), covariance, variance])
