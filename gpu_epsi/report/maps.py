"""Figures of where things are: the sea floor, the spread and the bad traces."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpu_epsi.survey.gridding import Surface
from gpu_epsi.wavefield.measures import evenly

DEPTH_COLOURS = "viridis_r"
DRAWN_POINTS = 4000


def _as_map(axes: Axes, title: str) -> None:
    axes.set(title=title, xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", "datalim")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=4)


def gridded_floor(
    surface: Surface, sounded: np.ndarray, points: np.ndarray, drift: np.ndarray, misfit: np.ndarray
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
