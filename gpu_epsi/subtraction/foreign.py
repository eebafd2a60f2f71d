"""Subtract a multiple model that came from elsewhere."""

from dataclasses import dataclass

import numpy as np

from gpu_epsi.backends.interface import Backend
from gpu_epsi.choices import CHOICES
from gpu_epsi.errors import EpsiError
from gpu_epsi.settings import require_choice, require_positive
from gpu_epsi.subtraction.matching import Matching, apply_filters, fit_stationary, fit_varying, lag_box
from gpu_epsi.subtraction.pattern import separate
from gpu_epsi.wavefield.measures import dominant_period, evenly, power_spectrum

HUBER_FRACTION = 0.01  # of the peak
HALF_LENGTH = 1.0  # dominant periods
PATCH = (1, 6, 3.0)  # gathers, traces and dominant periods
STIFFNESS, CAUTION = 0.1, 2.0
PASSES = 6
STATIONARY_PASSES = 20  # one filter is cheap, so reweight it to convergence


@dataclass(frozen=True)
class Subtraction:
    method: str = "huber"
    varying: bool = True
    filter_length: float | None = None  # seconds
    dimensions: int | None = None  # of the filters: time, then traces, then gathers

    def __post_init__(self) -> None:
        require_choice("method", self.method, CHOICES["subtraction"])
        allowed = (2, 3) if self.method == "pattern" else (1, 2)
        if self.dimensions not in (None, *allowed):
            raise EpsiError(
                f"{self.method} filters have {allowed[0]} or {allowed[1]} dimensions, not {self.dimensions!r}."
            )
        if self.filter_length is not None:
            require_positive("filter_length", self.filter_length, "seconds")


def subtract_gathers(
    backend: Backend, data: np.ndarray, model: np.ndarray, dt: float, options: Subtraction
) -> np.ndarray:
    """The matched multiples, for `[gather, trace, time]` on the host."""
    peak = np.abs(data).max()
    model_peak = np.abs(model).max()
    live = np.asarray(data.any(axis=2))
    if peak == 0 or model_peak == 0:
        return np.zeros_like(data)
    period = dominant_period(
        power_spectrum(backend, backend.upload(data[live][evenly(int(live.sum()), 500)] / peak)), data.shape[2]
    )
    volume = backend.upload(data / peak)
    prediction = backend.upload(model / model_peak)
    if options.method == "pattern":
        across_gathers = len(data) >= 5 if options.dimensions is None else options.dimensions == 3
        return peak * backend.download(
            volume - separate(backend, volume, prediction, period, across_gathers, options.varying)
        )
    half = HALF_LENGTH * period if options.filter_length is None else options.filter_length / dt / 2
    if options.filter_length is not None and half > min(data.shape[2] / 2, 250):
        raise EpsiError(
            f"A filter of {options.filter_length:g} s is too long for these traces: filter_length is in seconds."
        )
    matching = Matching(
        lag_box(min(round(half), 250 if options.filter_length else 30), int(options.dimensions == 2)),
        HUBER_FRACTION if options.method == "huber" else None,
        PASSES if options.varying else STATIONARY_PASSES,
        patch=(PATCH[0], PATCH[1], round(PATCH[2] * period)),
        stiffness=STIFFNESS,
        caution=CAUTION,
    )
    bank = (fit_varying if options.varying else fit_stationary)(
        backend, volume, prediction, backend.upload(live[..., None]), matching
    )
    return peak * backend.download(apply_filters(backend, prediction, bank, matching))
