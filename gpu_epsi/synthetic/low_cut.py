"""A line whose lowest frequencies were shot but not recorded, over an earth that turns waves back."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.signal import butter, sosfilt, sosfreqz

from gpu_epsi.synthetic.modelling import model_line, score
from gpu_epsi.synthetic.presets import Layer, Preset

CORNER, ORDER, NOISE = 5.0, 10, 0.1  # Hz; and over the data's rms
LOST, KEPT = (2.0, 4.0), (7.0, 15.0)  # Hz
_GRADIENT = tuple(
    Layer(top, 0, 0, 1750 + 1.3 * (top - 225) + 180 * (top > 520), 1800 + 250 * (top > 520) + 250 * (top > 800))
    for top in range(225, 1000, 12)
)
DIVING = Preset(_GRADIENT, depth=1000, period=1, stations=72, samples=256, dx=25, dt=0.008, frequency=10)


def in_band(traces: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    frequencies, samples = np.fft.rfftfreq(4 * traces.shape[-1], DIVING.dt), traces.shape[-1]
    taper = np.clip(np.minimum(frequencies - band[0], band[1] - frequencies) / 0.6 + 0.5, 0, 1)
    faded = traces * np.clip((samples - np.arange(samples)) / 40, 0, 1)  # an abrupt end holds every frequency
    return np.asarray(scipy.fft.irfft(scipy.fft.rfft(faded, 4 * samples) * taper)[..., :samples])


class LowCutLine(NamedTuple):
    """`[shot, receiver, time]`."""

    recorded: np.ndarray
    primaries: np.ndarray  # with all their frequencies

    @classmethod
    def modelled(cls, stations: int = DIVING.stations) -> "LowCutLine":
        data, primaries = model_line(replace(DIVING, stations=stations)).cubes()
        cut = sosfilt(butter(ORDER, CORNER, "high", fs=1 / DIVING.dt, output="sos"), data)
        noise = NOISE * cut.std() * np.random.default_rng(0).standard_normal(cut.shape)
        return cls((cut + noise).astype(np.float32), primaries)

    @staticmethod
    def deconvolved(traces: np.ndarray) -> np.ndarray:
        """With the known low cut divided out, as far as the noise allows."""
        count, sections = 4 * traces.shape[-1], butter(ORDER, CORNER, "high", fs=1 / DIVING.dt, output="sos")
        response = sosfreqz(sections, np.fft.rfftfreq(count), fs=1)[1]
        inverse = response.conj() / (np.abs(response) ** 2 + NOISE**2 / 4)
        return np.asarray(scipy.fft.irfft(scipy.fft.rfft(traces, count) * inverse)[..., : traces.shape[-1]])

    def scaled(self, estimate: np.ndarray) -> np.ndarray:
        """By the factor that fits the frequencies that were recorded."""
        found, true = in_band(estimate, KEPT), in_band(self.primaries, KEPT)
        return np.asarray(estimate * np.vdot(found, true) / np.vdot(found, found))

    def scores(self, estimate: np.ndarray) -> tuple[float, float]:
        """In the lost band: dB, and the correlation."""
        found, true = in_band(estimate, LOST), in_band(self.primaries, LOST)
        return score(found, true), float(np.vdot(found, true) / np.linalg.norm(found) / np.linalg.norm(true))
