"""Figures of where things are: the sea floor, the spread and the bad traces."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from gpu_epsi.report.figures import COLOURS, Along
from gpu_epsi.report.sampling import Sampler
from gpu_epsi.seafloor.gridding import DepthGrid
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.wavefield.measures import evenly

DEPTH_COLOURS = "viridis_r"
DRAWN_POINTS = 4000


def _as_map(axes: Axes, title: str) -> None:
    axes.set(title=title, xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", "datalim")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=4)


def gridded_floor(
    surface: DepthGrid, sounded: np.ndarray, points: np.ndarray, drift: np.ndarray, misfit: np.ndarray
) -> Figure:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    panels = figure.subplot_mosaic("ab;ac", width_ratios=(3, 2))
    axes, some = panels["a"], evenly(len(points), DRAWN_POINTS)
    if min(surface.depth.shape) == 1:
        name, axis = ("x", surface.x) if len(surface.x) > 1 else ("y", surface.y)
        axes.plot(axis, surface.depth.ravel(), ".-")
        axes.set(title="Sea floor", xlabel=f"{name} (m)", ylabel="Depth (m)")
        axes.invert_yaxis()
    else:
        depths = surface.depth[sounded]
        mesh = axes.pcolormesh(
            surface.x, surface.y, surface.depth.T, cmap=DEPTH_COLOURS, vmin=depths.min(), vmax=depths.max()
        )
        axes.pcolormesh(
            surface.x, surface.y, np.ma.masked_where(sounded, sounded).T, cmap="gray_r", vmin=0, vmax=1, alpha=0.75
        )
        axes.plot(points[some].real, points[some].imag, ",", color="black")
        figure.colorbar(mesh, label="Depth (m)")
        _as_map(axes, "Sea floor (pale: far from any sounding)")
    for axes, values, name in ((panels["b"], drift, "Drift (m)"), (panels["c"], misfit, "Misfit (m)")):
        axes.plot(values, linewidth=0.6)
        axes.set(ylabel=name, xlabel="Sounding")
    return figure


def draw_floor(axes: Axes, sampler: Sampler) -> None:
    """On the map for a sail line, and else along the line."""
    x, y, time = sampler.floors.T
    depth, title = (
        time * sampler.water_velocity / 2,
        "Sea floor" + ", by the first arrivals" * (not len(sampler.soundings)),
    )
    if sampler.geometry.abreast:
        axes.figure.colorbar(axes.scatter(x, y, c=depth, s=7, cmap=DEPTH_COLOURS), label="Depth (m)")
        _as_map(axes, title)
        return
    near, along = sampler.near.select(np.argsort(sampler.near.shot)), Along.of(sampler.geometry)
    nearest = KDTree(np.c_[x, y]).query(np.c_[near.layout["source"].real, near.layout["source"].imag])[1]
    axes.plot(
        along.at(near.shot),
        depth[nearest],
        "." if len(nearest) > 1 else "o",
        color=COLOURS[1],
        markersize=3 if len(nearest) > 1 else 8,
    )
    axes.set(title=title, ylabel="Depth (m)", ylim=(1.15 * depth.max(), 0))
    along.mark(axes)
    axes.grid(alpha=0.3)


def draw_spread(axes: Axes, geometry: Geometry) -> None:
    """Every gun's shots, and the streamers of a few."""
    layout = geometry.layout
    sources, first = np.unique(layout["source"], return_index=True)
    shown = layout["receiver"][np.isin(layout["source"], sources[np.linspace(0, len(sources) - 1, 3).astype(int)])]
    axes.plot(shown.real, shown.imag, ".", markersize=1.5, color=COLOURS[0], label="Receivers of three shots")
    for gun in np.unique(layout["gun"]):
        own = sources[layout["gun"][first] == gun]
        axes.plot(own.real, own.imag, ".", markersize=2.5, label=f"Gun {gun + 1}")
    _as_map(axes, "Map of the spread")
    axes.legend(fontsize=7, markerscale=3)


def draw_edits(axes: Axes, edits: dict[str, list[int]], headers: np.ndarray) -> None:
    """`edits` count traces from one."""
    axes.plot(*(np.array([headers[name].min(), headers[name].max()]) for name in ("record", "channel")), alpha=0)
    for fault, traces in edits.items():
        own = headers[np.array(traces)[evenly(len(traces), DRAWN_POINTS)] - 1]
        axes.plot(own["record"], own["channel"], "s", markersize=3, label=f"{len(traces)} {fault}")
    axes.set(title="Edited traces", xlabel="Record", ylabel="Channel")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    if edits:
        axes.legend(fontsize=8)
    else:
        axes.text(0.5, 0.5, "None", ha="center", transform=axes.transAxes)
