"""The named options, default first. This module imports nothing, so that `--help` is quick."""

SCATTERING_SOLVERS = ("relinearize", "gauss-newton", "reconstruct")
CHOICES = {
    "method": ("robust", "epsi", "srme", "hybrid", "water-layer"),
    "accelerate": ("auto", "none", "multigrid", "pilot"),
    "gaps": ("auto", *SCATTERING_SOLVERS, "nmo", "radon"),
    "transform": ("none", "curvelet"),
    "subtraction": ("huber", "l2", "pattern"),
}
IMAGING_METHODS = ("multiples", "primaries", "rtm")
