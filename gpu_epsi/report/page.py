"""One self-contained HTML page. It has no script, and every value in it is escaped."""

import base64
from collections.abc import Callable
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gpu_epsi.progress import Iteration
from gpu_epsi.report import figures, views
from gpu_epsi.report.views import View
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.wavefield.line import WATER_VELOCITY

REFRESH_SECONDS = 30
RUN_DETAILS = (
    "format",
    "traces",
    "samples",
    "dt",
    "device_description",
    "ranks",
    "pieces",
    "gradient_steps",
    "residual",
)
UNITS = {
    "receiver_spacing": "m",
    "shot_spacing": "m",
    "near_offset": "m",
    "far_offset": "m",
    "receiver_depth": "m",
    "delay": "s",
    "dt": "s",
    "mute": "s",
    "wavelet_window": "s",
    "band": "Hz",
    "highest_frequency": "Hz",
    "max_memory": "bytes",
}


def _image(draw: Callable[[Axes], None], text: str, kind: str = "png", height: float = 3.4, role: str = "") -> str:
    figure, axes = figures.new_figure(height=height)
    draw(axes)
    data = base64.b64encode(figures.encoded(figure, kind)).decode()
    return f'<img class="{role}" alt="{escape(text)}" src="data:image/{kind};base64,{data}">'


def _panel(view: View, traces: np.ndarray, dt: float, clip: float, name: str, role: str, lags: bool = False) -> str:
    def draw(axes: Axes) -> None:
        figures.draw_traces(axes, traces, view.span, (view.start, dt), clip, name, view.label)
        axes.set_ylabel("Lag (s)" if lags else "Time (s)")

    return _image(draw, f"{view.title}: {name}", "jpeg", 3.4 if lags else 5.4, role)


def _comparison(view: View, dt: float, number: int) -> str:
    gain = figures.time_gain(view.before.shape[1], dt, view.start)
    clip = figures.clip_level(view.before * gain)
    gathers = (view.before, view.after, view.before - view.after)
    panels = "".join(
        _panel(view, traces * gain, dt, clip, name, role)
        for traces, name, role in zip(gathers, figures.NAMES, ("before", "after", ""))
    )
    return (
        f'<section><h3>{escape(view.title)}</h3><input type="checkbox" id="flip{number}">'
        f'<label for="flip{number}">Flip before and after</label><div class="panels">{panels}</div></section>'
    )


def _table(title: str, values: dict[str, Any]) -> str:
    def text(name: str, value: Any) -> str:
        if value is None or isinstance(value, bool):
            return {None: "not set", True: "yes", False: "no"}[value]
        return f"{value:.4g} {UNITS.get(name, '')}" if isinstance(value, float) else f"{value} {UNITS.get(name, '')}"

    rows = "".join(
        f"<tr><th>{escape(name.replace('_', ' '))}</th><td>{escape(text(name, value))}</td></tr>"
        for name, value in values.items()
    )
    return f"<table><caption>{escape(title)}</caption>{rows}</table>"


def _findings(summary: dict[str, Any]) -> str:
    lines = [
        f'<p class="lead">The removed multiples hold <b>{summary["removed_fraction"]:.1%}</b> of the input\'s '
        "energy, and the "
        f"energy of the traces changed by {summary['energy_change_db']:+.2f} dB.</p>"
    ]
    if summary["primaries_kept"] is not None and summary["removed_fraction"]:
        lines.append(f"<p>Of each planted primary, at least <b>{summary['primaries_kept']:.0%}</b> survived.</p>")
    lines.append(f"<p>{escape(' '.join(summary['decisions']))}</p>")
    if summary["pieces_done"] < summary["pieces"]:
        lines.append(
            f'<p class="warning">Not finished: this page shows {summary["pieces_done"]} of {summary["pieces"]} '
            "pieces.</p>"
        )
    return "".join(
        lines
        + ([f'<p class="warning">{escape(finding)}</p>' for finding in summary["findings"]] or ["<p>No warnings.</p>"])
    )


def _diagnostics(summary: dict[str, Any], geometry: Geometry, view: View) -> str:
    dt = summary["dt"]
    history = [Iteration(**row) for row in summary["history"]]
    wavelet = np.array(summary["wavelet"]["samples"])
    gathers = (view.before, view.after, view.before - view.after)
    drawings: dict[str, Callable[[Axes], None]] = {
        "Wavelet": lambda axes: figures.draw_wavelet(axes, (wavelet, summary["wavelet"]["start"]), dt),
        "Spectra": lambda axes: figures.draw_spectra(axes, gathers, wavelet, dt),
        "Geometry": lambda axes: figures.draw_geometry(axes, geometry),
        "Convergence": lambda axes: figures.draw_history(axes, history),
        "Pareto curve": lambda axes: figures.draw_history(axes, history, pareto=True),
    }
    return "".join(_image(draw, name) for name, draw in drawings.items())


def render(
    summary: dict[str, Any], geometry: Geometry, finished: np.ndarray, readers: views.Readers, velocity: float | None
) -> str:
    """`finished` marks the geometry's traces that the output holds already."""
    dt, done = summary["dt"], geometry.select(finished)
    shown = views.shot_views(done, readers)
    typical = shown[len(shown) // 2]
    if len(done.shots) > 1:
        typical = views.near_offset_view(done, readers)
        shown += [typical, views.stack_view(done, readers, dt, velocity or WATER_VELOCITY)]
    lags = views.autocorrelation_view(typical)
    correlations = "".join(
        _panel(lags, t, dt, 0.3, name, "", True) for t, name in zip((lags.before, lags.after), figures.NAMES)
    )
    run = {name: summary[name] for name in RUN_DETAILS}
    run |= {
        "seconds_to_solve": summary["seconds"],
        "seconds_in_all": summary["total_seconds"],
        "version": summary["gpu_epsi"],
    }
    settings = summary["settings"] | {"wavelet": "given" if summary["settings"]["wavelet"] else "estimated"}
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8"><meta name="viewport" '
            'content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="refresh" content="{REFRESH_SECONDS}">' if not finished.all() else "",
            f"<title>gpu-epsi: {escape(summary['input'])}</title><style>"
            f"{files(__package__).joinpath('page.css').read_text()}</style></head><body>",
            f"<h1>Surface multiples of {escape(summary['input'])}</h1>{_findings(summary)}",
            "<h2>Before and after</h2><p>The three panels of a row share one colour scale and a gain of the "
            "square root of time.</p>",
            *(_comparison(view, dt, number) for number, view in enumerate(shown)),
            f"<h2>Autocorrelations</h2><p>{escape(typical.title)}. "
            "Multiples show as side lobes at the period of the water layer.</p>",
            f'<div class="panels">{correlations}</div>',
            '<h2>Wavelet, geometry and convergence</h2><div class="panels">'
            f"{_diagnostics(summary, geometry, typical)}</div>",
            '<h2>Details</h2><div class="panels">',
            _table("Run", run),
            _table("Geometry", summary["geometry"] | summary["derived"]),
            _table("Settings", settings),
            "</div></body></html>",
        ]
    )
