"""Subtract multiple models that came from elsewhere."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.choices import CHOICES
from gpu_epsi.errors import EpsiError
from gpu_epsi.settings import require_choice, require_positive
from gpu_epsi.subtraction.joint import ROUNDS
from gpu_epsi.subtraction.matching import Matching, apply_filters, fit_stationary, fit_varying, lag_box
from gpu_epsi.subtraction.pattern import separate
from gpu_epsi.subtraction.planting import PLACES, events_at, shares_kept
from gpu_epsi.subtraction.varying import Stiffness, refine
from gpu_epsi.wavefield.gathers import Band, Gathers, Model, tap_lags
from gpu_epsi.wavefield.measures import dominant_period, evenly, power_spectrum

HUBER_FRACTION = 0.01  # of the peak
HALF_LENGTH = 1.0  # dominant periods
PATCH = (1, 6, 3.0)  # gathers, traces and dominant periods
STIFFNESS, CAUTION = 0.1, 2.0
PASSES = 6
STATIONARY_PASSES = 20  # one filter is cheap, so reweight it to convergence
LADDER = (Stiffness(3, 6), Stiffness(5, 6), Stiffness(8, 2), Stiffness(16, 18))
TAPS, ENOUGH = 2, 0.96  # to each side; and the mean share of the planted primaries
UNDULATION = (25.0, 3.0)  # of those: traces to a radian, and dominant periods
ECHO = 2.3  # dominant periods
GATHERS_APART = 50.0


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


def _matching(options: Subtraction, period: float, dt: float, samples: int, together: tuple[int, int]) -> Matching:
    """`together` are the number of models and of gathers: the models follow each other, and lags reach them all."""
    half = HALF_LENGTH * period if options.filter_length is None else options.filter_length / dt / 2
    if options.filter_length is not None and half > min(samples / 2, 250):
        raise EpsiError(
            f"A filter of {options.filter_length:g} s is too long for these traces: filter_length is in seconds."
        )
    box = lag_box(min(round(half), 250 if options.filter_length else 30), int(options.dimensions == 2))
    return Matching(
        np.concatenate([box - np.array([model * together[1], 0, 0], np.int32) for model in range(together[0])]),
        None if options.method == "l2" else HUBER_FRACTION,
        PASSES if options.varying else STATIONARY_PASSES,
        patch=(PATCH[0], PATCH[1], round(PATCH[2] * period)),
        stiffness=STIFFNESS,
        caution=CAUTION,
    )


def _matched(
    backend: Backend, data: Array, models: list[Array], weight: Array, matching: Matching, varying: bool
) -> list[Array]:
    """The models after one joint fit; each alone, if its filter does not vary."""
    xp, rest = backend.xp, len(models) - 1
    padded, stacked, weights = [
        xp.concatenate(parts) for parts in ([data] + [0 * data] * rest, models, [weight] + [0 * weight] * rest)
    ]
    if varying:
        return [
            apply_filters(backend, stacked, fit_varying(backend, padded, stacked, weights, matching), matching)[
                : len(data)
            ]
        ]
    filters = np.split(fit_stationary(backend, padded, stacked, weights, matching), len(models))
    own = replace(matching, lags=matching.lags[: len(filters[0])])
    return [apply_filters(backend, model, taps, own) for model, taps in zip(models, filters)]


def _sparing(gathers: Gathers, models: list[Model], band: Band, weight: Array) -> Stiffness | None:
    """Of the filters that keep the primaries that are planted on one gather, those expected to leave least error."""
    backend, shot = gathers.backend, gathers.fullest(1)
    gather, index = gathers.shots(shot), backend.index(shot)
    models = [model._replace(traces=model.traces[index]) for model in models]
    level = backend.download(abs(sum(model.traces for model in models) * weight[index]).sum(axis=(0, 1))) ** 0.5
    times = np.interp(np.array(PLACES) * level.sum(), np.cumsum(level), gather.time)
    waves = [
        time + UNDULATION[1] * band.period * np.sin(gather.offsets / UNDULATION[0] + turn)[None]
        for turn, time in enumerate(times)
    ]
    events = events_at(gather, band, weight[index], np.inf, waves)
    fit, lag = partial(refine, models=models, band=band, rounds=ROUNDS), round(ECHO * band.period)
    # What is left has the dips of the true primaries, so a later copy of it suffers as they do.
    echo = backend.zeros(gather.traces.shape)
    echo[..., lag:] = (gather.traces - fit(gather, stiffness=LADDER[-1]))[..., :-lag] * 0.5
    planted, energy = gather.holding(gather.traces + sum(events)), backend.dot(echo, echo) + 1e-30
    left = gather.traces - sum(model.traces for model in models)
    risks: dict[Stiffness | None, float] = {None: backend.dot(left, left)}
    for stiffness in LADDER:
        cases = gather, planted, gather.holding(gather.traces + echo)
        without, with_events, with_echo = backend.map(partial(fit, stiffness=stiffness), cases)
        if shares_kept(events, with_events - without).mean() >= ENOUGH:
            left, lost = gather.traces - without, backend.dot(with_echo - without, echo) / energy
            risks[stiffness] = backend.dot(left, left) * (1 + 2 * max(lost, 0))  # Stein (1981)
    return min(risks, key=risks.__getitem__)


def _refined(backend: Backend, data: Array, matched: Array, weight: Array, period: float, reach: int) -> Array:
    """With the filters of raw records, in units of samples and of traces 25 m apart. Lags go as far as `reach`."""
    live, band = backend.download(weight.any(axis=2)), Band(period, min(0.45, 2.5 / period))
    gathers = Gathers(
        backend, data, live, np.arange(data.shape[1], dtype=float), GATHERS_APART * np.arange(len(data)), 1.0
    )
    lags = tap_lags(-TAPS, TAPS, band, 1.0)
    models = [Model("matched", matched * weight, lags[np.abs(lags) <= reach])]
    stiffness = _sparing(gathers, models, band, weight + 0 * data)
    return refine(gathers, models, band, stiffness, ROUNDS) if stiffness else matched


def subtract_gathers(backend: Backend, data: np.ndarray, guides: Guides, dt: float, options: Subtraction) -> np.ndarray:
    """The matched multiples, for `[gather, trace, time]` on the host."""
    peak, live = np.abs(data).max(), np.asarray(data.any(axis=2))
    models = [backend.upload(model / np.abs(model).max()) for model in guides.models if model.any()]
    if peak == 0 or not models or (guides.mask is not None and not guides.mask[live].any()):
        return np.zeros_like(data)
    period = dominant_period(
        power_spectrum(backend, backend.upload(data[live][evenly(int(live.sum()), 500)] / peak)), data.shape[2]
    )
    volume, share = backend.upload(data / peak), 1 if guides.mask is None else guides.mask
    inside = None if guides.mask is None else guides.mask > 0
    weight = backend.upload(live[..., None] * (1 if inside is None else inside))
    shaping = replace(options, filter_length=None, dimensions=None) if options.method == "pattern" else options
    matching = _matching(shaping, period, dt, data.shape[2], (len(models), len(data)))
    if options.method == "pattern":
        model = sum(_matched(backend, volume, models, weight, matching, False)) if len(models) > 1 else models[0]
        across_gathers = len(data) >= 5 if options.dimensions is None else options.dimensions == 3
        known = guides.primaries
        known = backend.upload(known / np.abs(known).max()) if known is not None and known.any() else None
        multiples = volume - separate(backend, volume, model, period, across_gathers, options.varying, inside, known)
    else:
        multiples = sum(_matched(backend, volume, models, weight, matching, options.varying))
        if options.method == "huber" and options.varying:
            multiples = _refined(backend, volume, multiples, weight, period, int(matching.lags[:, 2].max()))
    return np.asarray(peak * backend.result(multiples) * share)
