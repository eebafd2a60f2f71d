"""One self-contained HTML page. It has no script, and every value in it is escaped."""

import base64
from collections.abc import Callable, Iterable
from functools import partial
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gpu_epsi.progress import Iteration
from gpu_epsi.report import charts, figures, maps, measures, views
from gpu_epsi.report.sampling import Readers, Sampler
from gpu_epsi.report.verdict import Verdict, verdict
from gpu_epsi.report.views import View
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.wavefield.scene import WATER_VELOCITY

CLIP, LAG_CLIP = 4.0, 0.3  # of the level that the gain gives the input; and of an autocorrelation's peak
LISTED_TRACES = 12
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
    "guns_to_port": "m",
    "streamers_to_port": "m",
    "near_offsets": "m",
    "feathering": "degrees",
}


def _image(draw: Callable[[Axes], None], text: str, kind: str = "png", height: float = 3.4, role: str = "") -> str:
    figure, axes = figures.new_figure(height=height)
    draw(axes)
    data = base64.b64encode(figures.encoded(figure, kind)).decode()
    return f'<img class="{role}" alt="{escape(text)}" src="data:image/{kind};base64,{data}">'


def _panel(view: View, traces: np.ndarray, dt: float, name: str, role: str = "", lags: bool = False) -> str:
    def draw(axes: Axes) -> None:
        figures.draw_traces(axes, traces, view.span, (0, dt), LAG_CLIP if lags else CLIP, name, view.label)
        axes.set_ylabel("Lag (s)" if lags else "Time (s)")

    return _image(
        draw, f"{view.title}: {name}", "jpeg", float(np.clip(view.periods / 25, 3.4 if lags else 5.8, 13)), role
    )


def _row(*panels: str) -> str:
    return f'<div class="panels">{"".join(panels)}</div>'


def _flipped(title: str, number: int, panels: Iterable[str]) -> str:
    return (
        f'<section><h3>{escape(title)}</h3><input type="checkbox" id="flip{number}">'
        f'<label for="flip{number}">Flip before and after</label>{_row(*panels)}</section>'
    )


def _comparison(view: View, dt: float, number: int) -> str:
    gathers = zip((view.before, view.after, view.before - view.after), figures.NAMES, ("before", "after", ""))
    return _flipped(view.title, number, (_panel(view, traces, dt, name, role) for traces, name, role in gathers))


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


def _list(title: str, lines: list[str]) -> str:
    return f"<div><h2>{title}</h2><ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul></div>"


def _top(summary: dict[str, Any], found: Verdict) -> str:
    warnings = list(summary["findings"])
    if summary["pieces_done"] < summary["pieces"]:
        warnings.insert(0, f"Not finished: this page shows {summary['pieces_done']} of {summary['pieces']} pieces.")
    edited = len(summary["edited_traces"])
    decided = [*summary["decisions"], f"{edited or 'No'} bad trace{' was' if edited <= 1 else 's were'} found."]
    return (
        f'<p class="lead {"good" if found.good else "warning"}">{escape(found.headline)}</p>'
        + _row(
            _list("What was decided", decided if summary["settings"]["editing"] else decided[:-1]),
            _list("How it went", found.outcome),
            _list("What to check" if found.good else "What to try", found.advice),
        )
        + "".join(f'<p class="warning">{escape(warning)}</p>' for warning in warnings)
    )


def _velocities(midpoints: views.Midpoints, dt: float, number: int) -> str:
    middle = midpoints.picked[len(midpoints.picked) // 2]
    panels = midpoints.semblances(middle.gather)
    draw = partial(charts.draw_semblance, picks=middle.velocity, dt=dt, level=float(np.quantile(panels, 0.998)) or 1.0)
    images = (
        _image(partial(draw, panel=panel, title=name), f"Semblance: {name}", "jpeg", 5.0, role)
        for panel, name, role in zip(panels, figures.NAMES, ("before", "after"))
    )
    note = "<p>Multiples are slower than the primaries at the same time, so they lie to the left of the picks.</p>"
    return _flipped("Semblance, in the middle of the line", number, (*images, note))


def _measures(fall: measures.Attenuation, ringing: measures.Ringing, dt: float) -> str:
    lags = ringing.view
    return _row(
        _image(partial(charts.draw_by_time, fall=fall, dt=dt), "Attenuation by time"),
        _image(partial(charts.draw_along, fall=fall), "Attenuation along the line"),
        _image(partial(charts.draw_power, fall=fall, dt=dt), "Spectra"),
        *(_panel(lags, traces, dt, name, lags=True) for traces, name in zip((lags.before, lags.after), figures.NAMES)),
        _image(partial(charts.draw_ringing, ringing=ringing), "Mean autocorrelation"),
    )


def _places(summary: dict[str, Any], sampler: Sampler, geometry: Geometry, headers: np.ndarray) -> str:
    def listed(traces: list[int]) -> str:
        first = ", ".join(f"{own['record']}/{own['channel']}" for own in headers[np.array(traces[:LISTED_TRACES]) - 1])
        return first + f" and {len(traces) - LISTED_TRACES} more" * (len(traces) > LISTED_TRACES)

    draw, edits = figures.draw_geometry if geometry.straight else maps.draw_spread, summary["edits"]
    return _row(
        _image(partial(maps.draw_floor, sampler=sampler), "Sea floor"),
        _image(partial(draw, geometry=geometry), "Geometry"),
        _image(partial(maps.draw_edits, edits=edits, headers=headers), "Edited traces"),
    ) + _table("Edited traces, as record/channel", {name: listed(traces) for name, traces in edits.items()}) * bool(
        edits
    )


def _details(summary: dict[str, Any]) -> str:
    history, wavelet = [Iteration(**row) for row in summary["history"]], summary["wavelet"]
    run = {name: summary[name] for name in RUN_DETAILS}
    run |= {
        "seconds_to_solve": summary["seconds"],
        "seconds_in_all": summary["total_seconds"],
        "version": summary["gpu_epsi"],
    }
    settings = summary["settings"] | {"wavelet": "given" if summary["settings"]["wavelet"] else "estimated"}
    return _row(
        _image(
            partial(figures.draw_wavelet, wavelet=(np.array(wavelet["samples"]), wavelet["start"]), dt=summary["dt"]),
            "Wavelet",
        ),
        _image(partial(figures.draw_history, history=history), "Convergence"),
        _image(partial(figures.draw_history, history=history, pareto=True), "Pareto curve"),
        _table("Run", run),
        _table("Geometry", summary["geometry"] | summary["derived"]),
        _table("Settings", settings),
    )


def sampler_of(summary: dict[str, Any], geometry: Geometry, readers: Readers) -> Sampler:
    soundings = np.array([summary["sea_floor"][name] for name in ("x", "y", "depth")]).T
    return Sampler(geometry, readers, summary["dt"], soundings, summary["settings"]["water_velocity"] or WATER_VELOCITY)


def render(
    summary: dict[str, Any],
    geometry: Geometry,
    finished: np.ndarray,
    readers: Readers,
    headers: np.ndarray,
    velocity: float | None,
) -> str:
    """`finished` marks the geometry's traces that the output holds already. `velocity` overrides the stack's."""
    dt, sampler = summary["dt"], sampler_of(summary, geometry.select(finished), readers)
    good = sampler.without(np.array(summary["edited_traces"], int) - 1)
    fall, ringing, midpoints = measures.attenuation(good), measures.ringing(good), views.Midpoints(good)
    shown = [midpoints.stack(velocity), *views.shot_views(sampler)]
    shown += [views.near_offset_view(sampler)] if len(sampler.near.trace) > 1 else []
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8"><meta name="viewport" '
            'content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="refresh" content="{REFRESH_SECONDS}">' if not finished.all() else "",
            f"<title>gpu-epsi: {escape(summary['input'])}</title><style>"
            f"{files(__package__).joinpath('page.css').read_text()}</style></head><body>",
            f"<h1>Surface multiples of {escape(summary['input'])}</h1>{_top(summary, verdict(summary, fall, ringing))}",
            "<h2>Before and after</h2><p>The three panels of a row share one gain, which is taken from the input. "
            "Swell noise below 5 Hz is left out of the pictures, though not of the output. Bad traces show in the "
            "shots, and are left out of the stack and the measures.</p>",
            *(_comparison(view, dt, number) for number, view in enumerate(shown)),
            _velocities(midpoints, dt, len(shown)),
            "<h2>How much went</h2><p>The energy is that from the first multiple on, under the same gain. In the "
            "autocorrelations of near traces, multiples show as side lobes at the sea floor's time.</p>",
            _measures(fall, ringing, dt),
            f"<h2>Sea floor, geometry and bad traces</h2>{_places(summary, sampler, geometry, headers)}",
            f"<h2>Details</h2>{_details(summary)}</body></html>",
        ]
    )
