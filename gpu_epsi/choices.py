"""The named options, default first. This module imports no library, so that `--help` is quick."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from gpu_epsi.settings import Settings

SCATTERING_SOLVERS = ("relinearize", "gauss-newton", "reconstruct")
LASSOS = "epsi.updates:robust"  # the update that a `Solver` runs step by step


class Method(NamedTuple):
    """A row of the table of methods. Functions are named as "module:function" in `gpu_epsi.prediction`."""

    predictions: tuple[str, ...]  # each from a `State` to a list of `Model`, the likeliest to suffice first
    updates: tuple[str, ...] = ()  # each from a `State` and the `Job` to better ones
    calibration: tuple[str, ...] = ()  # updates that find a first wavelet, on a short stretch of the line
    has_shortcut: bool = False  # that wavelet can stand in for iterations on every gather
    by_moveout: bool = False  # a Radon filter may take what is left

    def iterates(self, settings: "Settings") -> bool:
        """Whether these settings ask for iterations on every gather."""
        if not self.has_shortcut:
            return bool(self.updates)
        framed = settings.transform != "none" and settings.accelerate != "pilot"
        return settings.accelerate in ("none", "multigrid") or settings.gaps in SCATTERING_SOLVERS or framed


METHODS = {
    "robust": Method(
        ("layered:models", "inverted:models", "water_layer:models", "convolved:models"),
        ("layered_inversion:updates", "closed_loop:updates", LASSOS, "epsi.refinement:polished"),
        ("epsi.pilot:first_wavelet",),
        has_shortcut=True,
        by_moveout=True,
    ),
    "epsi": Method(
        ("inverted:models",), ("epsi.greedy:updates", "epsi.refinement:polished"), ("epsi.pilot:first_wavelet",)
    ),
    "srme": Method(("inverted:models",), ("srme:updates",)),
    "hybrid": Method(("inverted:models",), ("hybrid:updates",)),
    "water-layer": Method(("water_layer:models",)),
}
CHOICES = {
    "method": tuple(METHODS),
    "accelerate": ("auto", "none", "multigrid", "pilot"),
    "gaps": ("auto", *SCATTERING_SOLVERS, "nmo", "radon"),
    "transform": ("none", "curvelet"),
    "subtraction": ("huber", "l2", "pattern"),
}
MISFITS, COHERENT_NOISE = ("huber", "l2"), ("filter", "model")
IMAGING_METHODS = ("multiples", "primaries", "rtm")
