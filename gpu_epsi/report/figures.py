"""Matplotlib figures. None touches pyplot, so none needs a display or changes global state."""

import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpu_epsi.progress import Iteration
from gpu_epsi.survey.geometry import Geometry

COLOURS = ("#555555", "#0b6fb8", "#d9622b")  # input, primaries, multiples
NAMES = ("Input", "Primaries", "Removed multiples")
CLIP_PERCENTILE = 99.0
Wavelet = tuple[np.ndarray, float]  # samples, and the time of the first


class Along(NamedTuple):
    """The axis of shots: their positions on a line, or the numbers of separate gathers."""

    label: str
    unit: float
    first: float

    @classmethod
    def of(cls, geometry: Geometry) -> "Along":
        return cls("Gather", 1.0, 1.0) if geometry.flat else cls("Along the line (m)", geometry.dx, 0.0)

    def at(self, stations: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.first + self.unit * stations)

    def span(self, stations: np.ndarray) -> tuple[float, float]:
        return float(self.at(stations.min())), float(self.at(stations.max()))

    def mark(self, axes: Axes) -> None:
        axes.set_xlabel(self.label)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def kind_of(name: str) -> str:
    """The picture's format that a file's name asks for, or else PNG."""
    suffix = name.rpartition(".")[2].lower()
    return suffix if suffix in ("jpg", "jpeg", "pdf", "svg") else "png"


def encoded(figure: Figure, kind: str) -> bytes:
    out, options = io.BytesIO(), {"pil_kwargs": {"quality": 85}} if kind in ("jpg", "jpeg") else {}
    figure.savefig(out, format=kind, dpi=100, **options)  # type: ignore[arg-type]
    return out.getvalue()


def new_figure(width: float = 4.6, height: float = 3.4) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.add_subplot()


def clip_level(traces: np.ndarray) -> float:
    live = np.abs(traces[traces.any(axis=1)])
    return float((np.percentile(live, CLIP_PERCENTILE) or live.max()) if live.size else 1.0)


def time_gain(samples: int, dt: float, start: float = 0.0) -> np.ndarray:
    """Late events would be too faint to judge without it."""
    return np.sqrt(np.maximum(start + dt * np.arange(samples), dt))


def draw_traces(
    axes: Axes,
    traces: np.ndarray,
    span: tuple[float, float],
    times: tuple[float, float],
    clip: float,
    title: str,
    label: str,
) -> None:
    """`times` are that of the first sample and the interval."""
    half = (span[1] - span[0]) / max(len(traces) - 1, 1) / 2 or 0.5
    end = times[0] + times[1] * traces.shape[1]
    axes.imshow(
        traces.T,
        cmap="gray_r",
        vmin=-clip,
        vmax=clip,
        aspect="auto",
        extent=(span[0] - half, span[1] + half, end, times[0]),
    )
    axes.set(title=title, xlabel=label, ylabel="Time (s)")


def draw_wavelet(axes: Axes, wavelet: Wavelet, dt: float) -> None:
    axes.plot(1e3 * (wavelet[1] + dt * np.arange(len(wavelet[0]))), wavelet[0], color=COLOURS[1])
    axes.set(title="Wavelet", xlabel="Time (ms)", ylabel="Amplitude (data units)")
    axes.grid(alpha=0.3)


def draw_spectra(axes: Axes, gathers: Sequence[np.ndarray], wavelet: np.ndarray, dt: float) -> None:
    samples = max(gathers[0].shape[1], len(wavelet))
    powers = [
        (np.abs(np.fft.rfft(np.atleast_2d(traces).astype(float), samples)) ** 2).mean(axis=0) + 1e-200
        for traces in (*gathers, wavelet)
    ]
    for power, peak, name, colour in zip(
        powers, [powers[0].max()] * 3 + [powers[3].max()], (*NAMES, "Wavelet"), (*COLOURS, "#2a9d5c")
    ):
        axes.plot(np.fft.rfftfreq(samples, dt), 10 * np.log10(power / peak), color=colour, label=name, linewidth=1.1)
    axes.set(title="Spectra", xlabel="Frequency (Hz)", ylabel="Power (dB)", ylim=(-60, 3))
    axes.legend(fontsize=8)


def draw_history(axes: Axes, history: Sequence[Iteration], pareto: bool = False) -> None:
    rows = [row for row in history if row.l1_norm or not pareto]
    for stage in dict.fromkeys(row.stage for row in rows):
        points = [(row.l1_norm if pareto else row.gradient_steps, row.residual) for row in rows if row.stage == stage]
        axes.plot(*zip(*points), "o-", label=stage, markersize=4)
    label = "l1 norm of the impulse response (data peak = 1)" if pareto else "Gradient steps"
    axes.set(
        title="Pareto curve" if pareto else "Convergence",
        xlabel=label,
        ylabel="Residual (fraction of the data)",
        ylim=(0, 1),
    )
    axes.grid(alpha=0.3)
    if rows:
        axes.legend(fontsize=8)
    else:
        axes.text(0.5, 0.5, "This method has none", ha="center", transform=axes.transAxes)


def draw_geometry(axes: Axes, geometry: Geometry) -> None:
    """White is a gap: the near offsets, a missing shot or a dead trace."""
    low = min(geometry.offset.min(), 0)
    high = max(geometry.offset.max(), 0)
    along, step = Along.of(geometry), geometry.shot_step
    ends = (geometry.shots[0] - step / 2, geometry.shots[-1] + step / 2)
    bins = int(np.clip((ends[1] - ends[0]) / step, 1, 1000)), int(min(high - low + 1, 1000))
    fold, shots, offsets = np.histogram2d(geometry.shot, geometry.offset, bins, (ends, (low - 0.5, high + 0.5)))
    extent = (*along.span(shots), geometry.dx * offsets[0], geometry.dx * offsets[-1])
    axes.imshow(fold.T > 0, cmap="Blues", vmin=0, vmax=1.4, origin="lower", aspect="auto", extent=extent)
    axes.set(title="Live traces (white: gaps)", ylabel="Offset (m)")
    along.mark(axes)


def side_by_side(rows: list[tuple[dict[str, np.ndarray], tuple[float, float], str]], dt: float, clip: float) -> Figure:
    """Each row holds its panels by title, the span of their traces, and the name of that axis."""
    figure = Figure(figsize=(11, 3.7 * len(rows)), layout="constrained")
    for row, (panels, span, label) in zip(
        figure.subplots(len(rows), len(rows[0][0]), sharey=True, squeeze=False), rows
    ):
        for axes, (title, traces) in zip(row, panels.items()):
            draw_traces(axes, traces, span, (0, dt), clip, title, label)
            axes.set_ylabel("Time (s)" * (axes is row[0]))
    return figure


def main_figure(
    data: np.ndarray, primaries: np.ndarray, dt: float, wavelet: Wavelet, history: Sequence[Iteration], shot: int
) -> Figure:
    figure = Figure(figsize=(12, 8), layout="constrained")
    gain = time_gain(data.shape[1], dt)
    top, bottom = figure.subplots(2, 3, height_ratios=(2, 1))
    gathers = data, primaries, data - primaries
    for axes, traces, name in zip(top, gathers, NAMES):
        draw_traces(
            axes,
            traces * gain,
            (0, len(data) - 1),
            (0, dt),
            clip_level(data * gain),
            f"{name}, shot {shot}",
            "Receiver (index)",
        )
    draw_wavelet(bottom[0], wavelet, dt)
    draw_spectra(bottom[1], gathers, wavelet[0], dt)
    draw_history(bottom[2], history)
    return figure


def stack_figure(
    gather: np.ndarray,
    remodelled: np.ndarray,
    panel: np.ndarray,
    offsets: np.ndarray,
    velocities: np.ndarray,
    times: tuple[float, float],
) -> Figure:
    figure, gain = Figure(figsize=(12, 5), layout="constrained"), time_gain(gather.shape[1], times[1], times[0])
    first, stacked, *others = figure.subplots(1, 4, sharey=True)
    for axes, traces, title in zip(
        (first, *others), (gather, remodelled, gather - remodelled), ("Gather", "Its hyperbolas", "The rest")
    ):
        draw_traces(
            axes, traces * gain, (offsets[0], offsets[-1]), times, clip_level(remodelled * gain), title, "Offset (m)"
        )
        axes.label_outer()
    clip = 0.5 * float(np.abs(panel * gain).max()) or 1.0
    draw_traces(stacked, panel * gain, (velocities[0], velocities[-1]), times, clip, "Velocity stack", "Velocity (m/s)")
    stacked.label_outer()
    return figure
