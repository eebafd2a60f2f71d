"""The figures and values of the report, which `page.html.jinja` lays out as one page with no script."""

import base64
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from gpu_epsi.progress import Iteration
from gpu_epsi.report import charts, figures, maps, measures, views
from gpu_epsi.report.comments import comments
from gpu_epsi.report.sampling import Readers, Sampler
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
    "gradient_steps",
    "residual",
)
UNITS = {
    "receiver_spacing": "m",
    "shot_spacing": "m",
    "near_offset": "m",
    "far_offset": "m",
    "receiver_depth": "m",
    "source_depth": "m",
    "water_depth": "m",
    "water_velocity": "m/s",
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


class Image(NamedTuple):
    text: str  # for a reader who cannot see it
    kind: str
    data: str  # in base 64
    role: str  # "before" and "after" change places when their row is flipped


class Comparison(NamedTuple):
    title: str
    images: list[Image]


def _image(draw: Callable[[Axes], None], text: str, kind: str = "png", height: float = 3.4, role: str = "") -> Image:
    figure, axes = figures.new_figure(height=height)
    draw(axes)
    return Image(text, kind, base64.b64encode(figures.encoded(figure, kind)).decode(), role)


def _panel(view: View, traces: np.ndarray, dt: float, name: str, role: str = "", lags: bool = False) -> Image:
    def draw(axes: Axes) -> None:
        figures.draw_traces(axes, traces, view.span, (0, dt), LAG_CLIP if lags else CLIP, name, view.label)
        axes.set_ylabel("Lag (s)" if lags else "Time (s)")

    height = float(np.clip(view.periods / 25, 3.4 if lags else 5.8, 13))
    return _image(draw, f"{view.title}: {name}", "jpeg", height, role)


def _comparison(view: View, dt: float) -> Comparison:
    gathers = zip((view.before, view.after, view.before - view.after), figures.NAMES, ("before", "after", ""))
    return Comparison(view.title, [_panel(view, traces, dt, name, role) for traces, name, role in gathers])


def _semblance(midpoints: views.Midpoints, dt: float) -> Comparison:
    middle = midpoints.picked[len(midpoints.picked) // 2]
    panels = midpoints.semblances(middle.gather)
    draw = partial(charts.draw_semblance, picks=middle.velocity, dt=dt, level=float(np.quantile(panels, 0.998)) or 1.0)
    images = [
        _image(partial(draw, panel=panel, title=name), f"Semblance: {name}", "jpeg", 5.0, role)
        for panel, name, role in zip(panels, figures.NAMES, ("before", "after"))
    ]
    return Comparison("Semblance, in the middle of the line", images)


def _decisions(summary: dict[str, Any]) -> list[str]:
    if not summary["settings"]["editing"]:
        return list(summary["decisions"])
    edited = len(summary["edited_traces"])
    return [*summary["decisions"], f"{edited or 'No'} bad trace{' was' if edited <= 1 else 's were'} found."]


def _measures(fall: measures.Attenuation, ringing: measures.Ringing, dt: float) -> list[Image]:
    lags = ringing.view
    return [
        _image(partial(charts.draw_by_time, fall=fall, dt=dt), "Attenuation by time"),
        _image(partial(charts.draw_along, fall=fall), "Attenuation along the line"),
        _image(partial(charts.draw_power, fall=fall, dt=dt), "Spectra"),
        *(_panel(lags, traces, dt, name, lags=True) for traces, name in zip((lags.before, lags.after), figures.NAMES)),
        _image(partial(charts.draw_ringing, ringing=ringing), "Mean autocorrelation"),
    ]


def _places(summary: dict[str, Any], sampler: Sampler, geometry: Geometry, headers: np.ndarray) -> list[Image]:
    draw = figures.draw_geometry if geometry.straight else maps.draw_spread
    return [
        _image(partial(maps.draw_floor, sampler=sampler), "Sea floor"),
        _image(partial(draw, geometry=geometry), "Geometry"),
        _image(partial(maps.draw_edits, edits=summary["edits"], headers=headers), "Edited traces"),
    ]


def _listed(traces: list[int], headers: np.ndarray) -> str:
    first = ", ".join(f"{own['record']}/{own['channel']}" for own in headers[np.array(traces[:LISTED_TRACES]) - 1])
    return f"{first} and {len(traces) - LISTED_TRACES} more" if len(traces) > LISTED_TRACES else first


def _details(summary: dict[str, Any]) -> list[Image]:
    history = [Iteration(**row) for row in summary["history"]]
    wavelet = np.array(summary["wavelet"]["samples"]), summary["wavelet"]["start"]
    return [
        _image(partial(figures.draw_wavelet, wavelet=wavelet, dt=summary["dt"]), "Wavelet"),
        _image(partial(figures.draw_history, history=history), "Convergence"),
        _image(partial(figures.draw_history, history=history, pareto=True), "Pareto curve"),
    ]


def _with_unit(name: str, value: Any) -> str:
    if value is None or isinstance(value, bool):
        return {None: "not set", True: "yes", False: "no"}[value]
    return f"{value:.4g} {UNITS.get(name, '')}" if isinstance(value, float) else f"{value} {UNITS.get(name, '')}"


def _tables(summary: dict[str, Any]) -> dict[str, dict[str, str]]:
    run = {name: summary[name] for name in RUN_DETAILS} | {
        "windows": summary["pieces"],
        "seconds_to_solve": summary["seconds"],
        "seconds_in_all": summary["total_seconds"],
        "version": summary["gpu_epsi"],
    }
    tables = {
        "Run": run,
        "Geometry": summary["geometry"] | summary["derived"],
        "Settings": summary["settings"] | {"wavelet": "given" if summary["settings"]["wavelet"] else "estimated"},
    }
    return {title: {name: _with_unit(name, value) for name, value in rows.items()} for title, rows in tables.items()}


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
    from jinja2 import Environment, PackageLoader, StrictUndefined  # the demo's figure needs this module without it

    dt, sampler = summary["dt"], sampler_of(summary, geometry.select(finished), readers)
    good = sampler.without(np.array(summary["edited_traces"], int) - 1)
    fall, ringing, midpoints = measures.attenuation(good), measures.ringing(good), views.Midpoints(good)
    shown = [midpoints.stack(velocity), *views.shot_views(sampler)]
    shown += [views.near_offset_view(sampler)] if len(sampler.near.trace) > 1 else []
    templates = Environment(
        loader=PackageLoader("gpu_epsi", "report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("page.html.jinja").render(
        summary=summary,
        refresh_seconds=None if finished.all() else REFRESH_SECONDS,
        comments=comments(summary, fall, ringing),
        decisions=_decisions(summary),
        comparisons=[_comparison(view, dt) for view in shown],
        semblance=_semblance(midpoints, dt),
        measures=_measures(fall, ringing, dt),
        places=_places(summary, sampler, geometry, headers),
        edits={fault: _listed(traces, headers) for fault, traces in summary["edits"].items()},
        details=_details(summary),
        tables=_tables(summary),
    )
