"""The report's curves and semblance panels."""

import numpy as np
from matplotlib.axes import Axes

from gpu_epsi.operators.semblance import VELOCITIES
from gpu_epsi.report.figures import COLOURS, NAMES
from gpu_epsi.report.measures import LAGS, SIDE_LOBE, Attenuation, Ringing

FALL = "Fall in energy (dB)"


def draw_semblance(axes: Axes, panel: np.ndarray, picks: np.ndarray, dt: float, level: float, title: str) -> None:
    time = dt * np.arange(panel.shape[1])
    axes.pcolormesh(VELOCITIES, time, panel.T, shading="gouraud", cmap="magma_r", vmin=0, vmax=level, rasterized=True)
    axes.plot(picks, time, color=COLOURS[1], linewidth=1.2, label="Picks")
    axes.set(title=title, xlabel="Velocity (m/s)", ylabel="Time (s)", ylim=(time[-1], 0))
    axes.set_xlim(VELOCITIES[0], min(VELOCITIES[-1], max(2400, 1.25 * picks.max())))
    axes.legend(fontsize=8, loc="upper right")


def draw_by_time(axes: Axes, fall: Attenuation, dt: float) -> None:
    axes.plot(dt * np.arange(len(fall.by_time)), fall.by_time, color=COLOURS[1])
    axes.axhline(0, color=COLOURS[0], linewidth=0.8)
    axes.set(title="Attenuation by time", xlabel="Time (s)", ylabel=FALL, xlim=(0, dt * len(fall.by_time)))
    axes.grid(alpha=0.3)


def draw_along(axes: Axes, fall: Attenuation) -> None:
    for name, curve in fall.curves.items():
        axes.plot(*curve, ".-", markersize=3, linewidth=1, label=name)
    axes.axhline(0, color=COLOURS[0], linewidth=0.8)
    axes.set(title="Attenuation along the line", xlabel=fall.label, ylabel=FALL)
    axes.grid(alpha=0.3)
    if len(fall.curves) > 1:
        axes.legend(fontsize=7, ncols=1 + len(fall.curves) // 5)


def draw_power(axes: Axes, fall: Attenuation, dt: float) -> None:
    frequencies = np.fft.rfftfreq(len(fall.by_time), dt)
    kernel = np.hanning(3 + 2 * (len(frequencies) // 100))
    for power, name, colour in zip(fall.spectra / (fall.spectra[0].max() + 1e-300), NAMES, COLOURS):
        smoothed = np.convolve(power, kernel / kernel.sum())[len(kernel) // 2 :][: len(power)]
        axes.plot(frequencies, 10 * np.log10(smoothed + 1e-30), color=colour, label=name, linewidth=1.1)
    axes.set(title="Spectra, where multiples can lie", xlabel="Frequency (Hz)", ylabel="Power (dB)", ylim=(-50, 2))
    axes.legend(fontsize=8)
    axes.grid(alpha=0.3)


def draw_ringing(axes: Axes, ringing: Ringing) -> None:
    axes.axvspan(*SIDE_LOBE, color=COLOURS[2], alpha=0.12, linewidth=0)
    for mean, name, colour in zip(ringing.means, NAMES, COLOURS):
        axes.plot(LAGS, mean, color=colour, label=name, linewidth=1.1)
    limit = max(0.3, 1.3 * max(ringing.side_lobes))
    axes.set(
        title="Mean autocorrelation", xlabel="Lag over the sea floor's time", ylim=(-limit, limit), xlim=(0, LAGS[-1])
    )
    axes.legend(fontsize=8)
