"""Subtract multiple models that came from elsewhere."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.choices import CHOICES
from gpu_epsi.errors import EpsiError
from gpu_epsi.settings import require_choice, require_positive
from gpu_epsi.subtraction.guard import Guard
from gpu_epsi.subtraction.huber import matching_filters
from gpu_epsi.subtraction.matching import ROUNDS, Term, applied, lag_box
from gpu_epsi.subtraction.pattern import as_gathers, separate
from gpu_epsi.subtraction.planting import events_across
from gpu_epsi.subtraction.varying import Stiffness, VaryingFilters
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.measures import dominant_period, evenly, power_spectrum
from gpu_epsi.wavefield.passband import Passband

HALF_LENGTH, MOST_TAPS = 1.0, 30  # dominant periods, and samples, to each side
LONGEST = 250  # samples to each side, of a filter that the user chose
TAPS = 2  # to each side, of the varying filters
TOP = 2.5  # times the dominant frequency
# A gain for whole traces cannot single out a primary, so it may follow a drift along the gather freely.
DRIFT = Stiffness(6, 1000)
LADDER = (Stiffness(3, 6), Stiffness(5, 2), Stiffness(16, 18))


class Guides(NamedTuple):
    """Each is like the data."""

    models: list[np.ndarray]
    mask: np.ndarray | None = None  # the share of the multiples to subtract; nothing is fitted where it is zero
    primaries: np.ndarray | None = None  # which teach the pattern method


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


def _half_length(options: Subtraction, period: float, dt: float, samples: int) -> int:
    if options.filter_length is None or options.method == "pattern":
        return min(round(HALF_LENGTH * period), MOST_TAPS)
    if options.filter_length / dt / 2 > min(samples / 2, LONGEST):
        raise EpsiError(
            f"A filter of {options.filter_length:g} s is too long for these traces: filter_length is in seconds."
        )
    return round(options.filter_length / dt / 2)


def _stationary(gathers: Gathers, terms: list[Term], weight: Array, robust: bool = True) -> list[Array]:
    """The terms through one filter each, from a joint fit."""
    taps = matching_filters(gathers.backend, gathers.traces, terms, weight, robust)
    return [applied(gathers.backend, term, own) for term, own in zip(terms, taps)]


def _unmuted(data: np.ndarray) -> np.ndarray:
    """From each trace's first sample that is not zero to its last."""
    sounds = data != 0
    return np.logical_or.accumulate(sounds, axis=2) & np.logical_or.accumulate(sounds[..., ::-1], axis=2)[..., ::-1]


def _varied(
    gathers: Gathers, parts: list[Array], lags: np.ndarray, period: float, stiffness: Stiffness, rounds: int
) -> Array:
    terms = [Term(part, lags) for part in parts]
    return VaryingFilters(gathers, terms, sum(parts[1:], parts[0]), period, stiffness).fit(rounds).result()


def _matched(gathers: Gathers, terms: list[Term], weight: Array, period: float, options: Subtraction) -> Array:
    """As freely as the primaries that are planted on one gather allow."""
    backend, rounds = gathers.backend, 1 if options.method == "l2" else ROUNDS
    parts = _stationary(gathers, terms, weight, robust=rounds > 1)
    if not options.varying:
        return sum(parts[1:], parts[0])
    passband, reach = Passband(period, 0.0, min(0.45, TOP / period)), terms[0].lags[:, 2].max()
    spacing = int(passband.lags(1, 1, 1.0)[0])
    lags = lag_box(min(TAPS, reach // spacing)) * [1, 1, spacing]
    parts = [_varied(gathers, [part * weight for part in parts], lag_box(0), period, DRIFT, rounds)]
    index, gather = backend.index(shot := gathers.fullest(1)), gathers.select(shot)
    start, own = parts[0][index], weight[index]
    guard = Guard(gather, events_across(gather, passband, own, start), gather.traces - start, own, period)
    trials = {
        stiffness: guard.both(
            partial(_varied, parts=[start], lags=lags, period=period, stiffness=stiffness, rounds=rounds)
        )
        for stiffness in (LADDER if rounds > 1 else LADDER[-1:])  # least squares would fit primaries with the others
    }
    stiffness = guard.choose({None: (start, start)} | trials).option
    return _varied(gathers, parts, lags, period, stiffness, rounds) if stiffness else parts[0]


def subtract_gathers(backend: Backend, data: np.ndarray, guides: Guides, dt: float, options: Subtraction) -> np.ndarray:
    """The matched multiples, for `[gather, trace, time]` on the host."""
    peak, live = np.abs(data).max(), np.asarray(data.any(axis=2))
    models = [backend.upload(model / np.abs(model).max()) for model in guides.models if model.any()]
    if peak == 0 or not models or (guides.mask is not None and not guides.mask[live].any()):
        return np.zeros_like(data)
    some = backend.upload(data[live][evenly(int(live.sum()), 500)] / peak)
    period = dominant_period(power_spectrum(backend, some), data.shape[2])
    gathers = as_gathers(backend, backend.upload(data / peak), live)
    inside = None if guides.mask is None else guides.mask > 0
    weight = backend.upload(_unmuted(data) if inside is None else _unmuted(data) & inside)
    across = int(options.dimensions == 2 and options.method != "pattern")
    terms = [Term(model, lag_box(_half_length(options, period, dt, data.shape[2]), across)) for model in models]
    if options.method == "pattern":
        model = sum(_stationary(gathers, terms, weight), 0 * models[0]) if len(models) > 1 else models[0]
        across_gathers = len(data) >= 5 if options.dimensions is None else options.dimensions == 3
        known = guides.primaries
        known = backend.upload(known / np.abs(known).max()) if known is not None and known.any() else None
        primaries = separate(backend, gathers.traces, model, period, across_gathers, options.varying, inside, known)
        multiples = gathers.traces - primaries
    else:
        multiples = _matched(gathers, terms, weight, period, options)
    return peak * backend.result(multiples) * (1 if guides.mask is None else guides.mask)
