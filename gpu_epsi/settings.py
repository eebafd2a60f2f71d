"""What a user can choose. Whatever is left as None comes from the data."""

import math
import re
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from gpu_epsi.choices import CHOICES, SCATTERING_SOLVERS
from gpu_epsi.errors import EpsiError

MOST_TERMS = 50  # of the scattering series, which gains nothing from more bounces than a record holds
PHYSICAL_LIMITS = {  # they admit any survey, and serve only to catch a wrong unit
    "water_depth": (1, 11_000, "metres"),  # from a boat's draught to the Challenger Deep
    "water_velocity": (1400, 1600, "metres a second"),  # from a freezing lake to warm brine
    "source_depth": (0.01, 100, "metres"),  # from a plate at the surface to the pressure that towed gear is rated for
    "receiver_depth": (0.01, 100, "metres"),
}


def is_number(value: Any) -> bool:
    """Zero-dimensional arrays count: they are what `np.load` gives for a stored scalar."""
    value = value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def require_positive(name: str, value: Any, unit: str) -> float:
    if not (is_number(value) and value > 0):
        raise EpsiError(f"{name} must be a positive number of {unit}, not {value!r}.")
    return float(value)


def require_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise EpsiError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def _require_span(name: str, span: Any, lowest: float, unit: str) -> None:
    if np.shape(span) != (2,) or not all(map(is_number, span)) or not lowest <= span[0] < span[1]:
        raise EpsiError(f"{name} must be two increasing numbers of {unit}, not {span!r}.")


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """The choices of a run. The defaults need no tuning, and whatever is None comes from the data.

    Parameters
    ----------
    method : str
        "robust" fits Robust EPSI and the water-layer terms together. Or "epsi", "srme", "hybrid", "water-layer".
    accelerate : str
        How Robust EPSI is solved: "auto", "pilot", "multigrid" or "none".
    gaps : str
        How its near offsets are found: "auto", "relinearize", "gauss-newton", "reconstruct", "nmo" or "radon".
    transform : str
        Where the impulse response is sparse: "none" or "curvelet".
    subtraction : str
        How the multiples are shaped to the data: "huber", "l2" or "pattern".
    iterations : int
        The most gradient steps of all stages together, in each window.
    sigma : float
        The residual at which to stop, as a fraction of the data's norm.
    polish : bool
        False skips the varying filters, patterns and the Radon filter.
    editing : bool
        False trusts every trace, and time zero.
    device : str
        "auto", "cpu", "cuda" or "cuda:N".
    max_memory : int
        Bytes for each process, without the arrays passed in and returned. A job that needs more is refused.
    field : bool
        The source is a point, as in any records from a boat. By default the data decide.
    receiver_depth, source_depth, water_depth : float
        Of the streamer, the gun and the sea, m. Each overrides the headers and the data.
    water_velocity : float
        In m/s.
    band : (float, float)
        The frequencies that the wavelet's methods use, Hz.
    padding : float
        Their FFT length over the record's length.
    mute : float
        No primary arrives earlier, s.
    wavelet_window : (float, float)
        The times that the wavelet may occupy, s.
    wavelet : array [time]
        A known wavelet at the data's sample interval. Only its scale is fitted.
    wavelet_start : float
        The time of its first sample, s.
    hold_wavelet : bool
        That wavelet has its true amplitude too, as in a `Result`. Then neither a scale nor a filter is fitted.
    scattering_terms : int
        Of the series by which "relinearize" and "gauss-newton" model the near gap; two or more.
    stall : bool
        False goes on with Lassos that no longer lower the residual.

    Examples
    --------
    >>> gpu_epsi.Settings(method="water-layer", water_depth=85.0).water_depth
    85.0
    """

    method: str = "robust"
    accelerate: str = "auto"
    gaps: str = "auto"
    transform: str = "none"
    subtraction: str = "huber"
    iterations: int | None = None
    sigma: float | None = None
    polish: bool = True
    device: str = "auto"
    max_memory: int | None = None
    field: bool = False
    receiver_depth: float | None = None
    band: tuple[float, float] | None = None
    padding: float | None = None
    mute: float | None = None
    wavelet_window: tuple[float, float] | None = None
    wavelet: Any = None
    wavelet_start: float = 0.0
    water_depth: float | None = None
    water_velocity: float | None = None
    source_depth: float | None = None
    editing: bool = True
    hold_wavelet: bool = False
    scattering_terms: int = 3
    stall: bool = True

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            require_choice(name, getattr(self, name), choices)
        if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", str(self.device)):
            raise EpsiError(f"device must be auto, cpu, cuda or cuda:N, not {self.device!r}.")
        if self.iterations is not None and not (isinstance(self.iterations, Integral) and self.iterations > 0):
            raise EpsiError(f"iterations must be a positive whole number, not {self.iterations!r}.")
        if not (isinstance(self.scattering_terms, Integral) and 2 <= self.scattering_terms <= MOST_TERMS):
            raise EpsiError(f"scattering_terms must be from 2 to {MOST_TERMS}, not {self.scattering_terms!r}.")
        if self.hold_wavelet and self.method not in ("robust", "epsi"):
            raise EpsiError(f"{self.method} fits a filter, so it cannot hold a wavelet: choose robust or epsi.")
        if self.sigma is not None and not (is_number(self.sigma) and 0 <= self.sigma < 1):
            raise EpsiError(f"sigma is a fraction of the data's norm, from 0 to under 1, not {self.sigma!r}.")
        if self.padding is not None and not (is_number(self.padding) and 1 <= self.padding <= 4):
            raise EpsiError(f"padding is a multiple of the record length, from 1 to 4, not {self.padding!r}.")
        for name, unit in (("max_memory", "bytes"), ("mute", "seconds")):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name), unit)
        for name, (low, high, unit) in PHYSICAL_LIMITS.items():
            value = getattr(self, name)
            if value is not None and not (is_number(value) and low <= value <= high):
                raise EpsiError(
                    f"{name} must be from {low:g} to {high:g} {unit}, not {value!r} (--{name.replace('_', '-')})."
                )
        for name in ("source_depth", "receiver_depth"):
            if self.water_depth and (depth := getattr(self, name) or 0) >= self.water_depth:
                raise EpsiError(
                    f"--{name.replace('_', '-')} {depth:g} m lies below --water-depth {self.water_depth:g} m."
                )
        if self.band is not None:
            _require_span("band", self.band, 0, "hertz")
        if self.wavelet_window is not None:
            _require_span("wavelet_window", self.wavelet_window, -math.inf, "seconds")
        if self.wavelet is not None:
            self._freeze_wavelet()
        if self.method != "robust" and (self.transform != "none" or self.gaps in SCATTERING_SOLVERS):
            choice = f"gaps {self.gaps}" if self.transform == "none" else f"transform {self.transform}"
            raise EpsiError(f"{choice} is part of the robust method, not of {self.method}: drop one of the two.")
        if self.method in ("srme", "water-layer") and self.wavelet is not None:
            raise EpsiError(f"{self.method} takes no wavelet: drop it, or choose another method.")

    def _freeze_wavelet(self) -> None:
        wavelet = np.array(self.wavelet.get() if hasattr(self.wavelet, "get") else self.wavelet)
        if wavelet.ndim != 1 or wavelet.dtype.kind not in "fiu" or not np.isfinite(wavelet).all() or not wavelet.any():
            raise EpsiError("wavelet must be one trace of finite real samples, not all zero.")
        if not is_number(self.wavelet_start):
            raise EpsiError(f"wavelet_start must be a number of seconds, not {self.wavelet_start!r}.")
        object.__setattr__(self, "wavelet", wavelet.astype(float))


def given_or_default(settings: Settings | None) -> Settings:
    if not isinstance(settings, Settings | None):
        raise EpsiError(f"settings must be a gpu_epsi.Settings, not {type(settings).__name__}.")
    return settings or Settings()
