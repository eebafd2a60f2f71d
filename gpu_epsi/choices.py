"""The named options, default first. This module imports no library, so that `--help` is quick."""

from typing import NamedTuple


class Method(NamedTuple):
    """Its predictions, each as "module:function" in `gpu_epsi.prediction`."""

    on_stations: str | None  # from the settings to a `Route`, which works on the grid of stations and finds a wavelet
    on_gathers: tuple[str, ...] = ()  # from `DenseGathers` or a `DenseLine` to a list of `Model`
    closes_loop: bool = False  # it may recover the near gap of raw records by the closed loop


METHODS = {
    "robust": Method("epsi.routes:robust_route", ("water_layer:with_deep_term",), closes_loop=True),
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
IMAGING_METHODS = ("multiples", "primaries", "rtm")
