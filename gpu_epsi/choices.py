"""The named options, default first. This module imports no library, so that `--help` is quick."""

from typing import NamedTuple


class Method(NamedTuple):
    """Its predictions, each as "module:function" in `gpu_epsi.prediction`."""

    on_stations: str | None  # from the settings to a `Route`, which works on the grid of stations and finds a wavelet
    on_gathers: tuple[str, ...] = ()  # from `DenseGathers` or a `DenseLine` to a list of `Model`
    closes_loop: bool = False  # it may recover the near gap of raw records by the closed loop
    by_moveout: bool = False  # and take what it left of their multiples by a Radon filter


METHODS = {
    "robust": Method("epsi.routes:robust_route", ("water_layer:with_deep_term",), closes_loop=True, by_moveout=True),
    "epsi": Method("epsi.greedy:route"),
    "srme": Method("srme:route"),
    "hybrid": Method("hybrid:route"),
    "water-layer": Method(None, ("water_layer:water_layer",)),
}
SCATTERING_SOLVERS = ("relinearize", "gauss-newton", "reconstruct")
CHOICES = {
    "method": tuple(METHODS),
    "accelerate": ("auto", "none", "multigrid", "pilot"),
    "gaps": ("auto", *SCATTERING_SOLVERS, "nmo", "radon"),
    "transform": ("none", "curvelet"),
    "subtraction": ("huber", "l2", "pattern"),
}
MISFITS, COHERENT_NOISE = ("huber", "l2"), ("filter", "model")
IMAGING_METHODS = ("multiples", "primaries", "rtm")
