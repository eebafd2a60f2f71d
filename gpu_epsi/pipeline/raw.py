"""Subtract several models from raw records: whether they help at all, and how to shape them safely."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.conditioning.direct_wave import CLEAR_OF_THE_GUN
from gpu_epsi.conditioning.mutes import fit_weight, guided_end
from gpu_epsi.infill.untrusted import across_untrusted
from gpu_epsi.operators.volumes import ramp, smooth
from gpu_epsi.pipeline.over_flat import Loop
from gpu_epsi.pipeline.sea_floor import nearest_part
from gpu_epsi.pipeline.sparing import LADDER, PLANTED_SHOTS, Choice, Predictor, Trial, choose_stiffness, parts, varied
from gpu_epsi.prediction.layered import LAYERED
from gpu_epsi.prediction.water_layer import DEEP, FIRST_ORDER, SECOND_ORDER
from gpu_epsi.settings import Settings
from gpu_epsi.subtraction.joint import FITTED_SHOTS, NO_FILTER, ROUNDS, JointFit, fitted_taps
from gpu_epsi.subtraction.pattern import separate
from gpu_epsi.wavefield.gathers import Band, Gathers, Model
from gpu_epsi.wavefield.water import Water

LEAST_RELIEF = 0.12  # held out; chance gives up to about 0.08, and the weakest of six field gathers 0.28
LEAST_ON_SLOPES = 0.05  # no chance likeness lasts while the floor's time changes by a period; there it gives 0.01
SHOTS_ON_SLOPES = 14  # for the last fit; there each shot says something new
GUIDED_WINDOW = (5.0, 5.0)  # traces and dominant periods
EARNING = np.array([1.0, 0.93, 0.87, 0.85])  # factors on the relief of each set of models
FEWEST_OUTSIDE = 300  # traces, for a fit of their own
# The closed loop's residuals, and the shares of a filter's relief at which its multiples are subtracted as they are.
UNFILTERED = (0.1, 0.4), (0.85, 0.95)
EARNING_AREAL = np.array([1.0, 1.0, 0.98])  # the same for the 2D models, the 3D ones, and both
ENDLESS = (-np.inf, np.inf)


class Candidates(NamedTuple):
    terms: list[Model]  # which need no wavelet
    others: list[Model]  # the method's prediction with a wavelet
    layered: list[Model]  # the closed loop's
    again: Predictor  # the terms, if they are quick to make anew, for other gathers
    loop: Loop | None = None
    areal: tuple[Model, ...] = ()  # summed over an area, for a sail line
    shot_range: tuple[float, float] = ENDLESS  # m along the line, of the shots that were summed over


class _Sets(NamedTuple):
    models: list[list[Model]]  # the set to fit, then ever simpler ones
    unfiltered: bool = False  # the first needs no filter


def _slopes(water: Water, band: Band) -> bool:
    return bool(np.ptp(water.floor) > band.period)


def holds_multiples(gathers: Gathers, models: list[Model], water: Water, band: Band) -> bool:
    """Whether the models help where they were not fitted: on the nearest traces, or else on all.

    One bounce is also tried alone, since a few events cannot fix the filters of many models.
    """
    witnesses = [[model] for model in models if model.name == FIRST_ORDER] + [models]
    least = LEAST_ON_SLOPES if _slopes(water, band) else LEAST_RELIEF
    for part in (nearest_part(gathers, float(water.floor.max()), band), gathers):
        weight = fit_weight(part, water, band)
        for chosen in witnesses:
            cut = [model._replace(traces=part.part_of(model.traces, gathers)) for model in chosen]
            if JointFit(part, cut, weight, band, rounds=2).held_out_relief() >= least:
                return True
    return False


def adds_energy(gathers: Gathers, multiples: Array) -> bool:
    """Filters that were fitted to a few events can be wild on the others."""
    gained = multiples * gathers.backend.upload(gathers.live[..., None]) * gathers.backend.upload(gathers.time)
    return gathers.backend.dot(gained, multiples) > 2 * gathers.backend.dot(gained, gathers.traces)


def _held_back(gathers: Gathers, multiples: Array, water: Water, band: Band) -> Array:
    """Among the guided waves, which the joint fit left out, subtract only as much as lowers the local energy."""
    backend, traces, periods = gathers.backend, *GUIDED_WINDOW
    guided = guided_end(gathers, water, band)
    end = min(len(gathers.time), int(1.1 * guided.max() / gathers.dt) + 8)
    out = multiples.copy()

    def hold_back(shots: slice) -> None:
        own, data = (backend.xp.ascontiguousarray(part[shots, :, :end]) for part in (multiples, gathers.traces))
        cross, power = (smooth(backend, own * part, traces, periods * band.period / gathers.dt) for part in (data, own))
        early = 1 - ramp(backend, gathers.time[:end], guided[shots], band.period)
        out[shots, :, :end] *= 1 - early * (1 - (2 * cross / (power + 1e-30)).clip(0, 1))

    backend.for_each(backend.batches(len(out), 8 * out[0].size), hold_back)
    return out


def _by_pattern(data: Gathers, fitted: list[Model], band: Band) -> Array:
    model = varied(data, fitted, band, None)
    primaries = separate(data.backend, data.traces, model, band.period / data.dt, volume=False)
    return (data.traces - primaries) * (model != 0)


def _best_sets(gathers: Gathers, candidates: Candidates, water: Water, band: Band) -> _Sets:
    """With 3D models, those alone, the best of the 2D ones, or both."""
    along, areal = _best_along(gathers, candidates, water, band), list(candidates.areal)
    if not areal:
        return along
    alone = [
        areal,
        *([model for model in areal if model.name not in fewer] for fewer in ((DEEP,), (DEEP, SECOND_ORDER))),
    ]
    if not along.models[0]:
        return _Sets(alone)
    options = [along, _Sets(alone), _Sets([along.models[0] + areal, *alone])]
    weight = fit_weight(gathers, water, band)
    reliefs = [JointFit(gathers, sets.models[0], weight, band, rounds=2).held_out_relief() for sets in options]
    return options[int(np.argmax(np.array(reliefs) * EARNING_AREAL))]


def _best_along(gathers: Gathers, candidates: Candidates, water: Water, band: Band) -> _Sets:
    """More models always fit better, so they must earn their place."""
    terms, others, layered = candidates[:3]
    plain = _Sets([terms + others, [model for model in terms if model.name != DEEP] + others, others])
    if not candidates.loop:
        return plain
    weight = fit_weight(gathers, water, band)
    alone = JointFit(gathers, layered, weight, band, rounds=2)
    sets = [layered, layered + others, layered + terms + others, terms + others][: 4 if terms else 2]
    reliefs = [alone.held_out_relief()]
    reliefs += [JointFit(gathers, models, weight, band, rounds=2).held_out_relief() for models in sets[1:]]
    best = int(np.argmax(np.array(reliefs) * EARNING[: len(sets)]))
    # The closed loop's multiples are true in strength and phase, and a filter would only learn from the primaries.
    enough = float(np.interp(candidates.loop.residual, *UNFILTERED)) * reliefs[0]
    unfiltered = best == 0 and alone.relief_by(layered[0].traces) > enough
    return plain if best == 3 else _Sets([sets[best], layered], unfiltered)


def _fitted_along(
    gathers: Gathers, models: list[Model], water: Water, band: Band, rounds: int, shot_range: tuple[float, float]
) -> list[Model]:
    """Receivers beyond the first or the last shot get filters of their own, if those also help where not fitted.

    There the models rest on guessed traces.
    """
    backend, weight = gathers.backend, fit_weight(gathers, water, band)
    count = SHOTS_ON_SLOPES if _slopes(water, band) else FITTED_SHOTS
    receivers = gathers.positions[:, None] - gathers.offsets
    beyond = np.maximum(shot_range[0] - receivers, receivers - shot_range[1])
    outside = np.clip(beyond / (np.abs(gathers.offsets).max() / 2), 0, 1) * gathers.live
    if rounds == NO_FILTER or min(outside.sum(), (gathers.live - outside).sum()) < FEWEST_OUTSIDE:
        return parts(gathers, models, fitted_taps(gathers, models, weight, band, rounds, count), water, band)
    share, shots = backend.upload(outside[..., None]), np.flatnonzero(outside.any(axis=1))
    fitted = parts(
        gathers, models, fitted_taps(gathers, models, weight * (1 - share), band, rounds, count), water, band
    )
    index, ends = backend.index(shots), gathers.shots(shots)
    weight, share = weight[index], share[index]
    models = [model._replace(traces=model.traces[index]) for model in models]
    fit = JointFit(ends, models, weight * share, band, rounds, count)
    if fit.held_out_relief() <= fit.relief_by(sum(part.traces[index] for part in fitted)):
        return fitted
    for whole, own in zip(fitted, parts(ends, models, fit.taps, water.shots(shots), band)):
        whole.traces[index] += share * (own.traces - whole.traces[index])
    return fitted


def subtract(
    gathers: Gathers, candidates: Candidates, water: Water, band: Band, settings: Settings
) -> tuple[Array, Choice]:
    """The multiples."""
    sets, unfiltered = _best_sets(gathers, candidates, water, band)
    rounds = 1 if settings.subtraction == "l2" else ROUNDS
    unfiltered = unfiltered and settings.subtraction != "l2"
    joint_rounds = NO_FILTER if unfiltered else rounds
    # Where even one filter for each model takes primaries, there are too many models for so few events.
    trials = []
    for models in {len(models): models for models in sets if models}.values():
        layered = candidates.loop.models if candidates.loop and models[0].name == LAYERED else None
        trial = Trial(gathers, models, water, band, candidates.again, joint_rounds, layered)
        trials.append((trial.safest(partial(varied, band=band, stiffness=None)).strength, models, trial))
        if trials[-1][0] == 1:
            break
    _, models, trial = max(trials, key=lambda tried: tried[0])
    if len(gathers.live) > PLANTED_SHOTS:
        fitted = _fitted_along(gathers, models, water, band, joint_rounds, candidates.shot_range)
    else:
        fitted = parts(gathers, models, trial.taps, water, band)
    if settings.subtraction == "pattern" and settings.polish:
        choice = trial.safest(partial(_by_pattern, band=band))
        multiples = _by_pattern(gathers, fitted, band)
    else:
        # The freest filters mend the flat earth that one gather must assume. Elsewhere they only gain primaries.
        first = 2 if models[0].name == LAYERED else 1 if len(gathers.live) > 1 else 0
        # An earth that needs no filter leaves them nothing to mend, unless it was moved with the floor.
        varies = settings.polish and (not unfiltered or np.ptp(water.floor) > 0)
        choice = choose_stiffness(trial, LADDER[first:] if varies else (), rounds)
        multiples = varied(gathers, fitted, band, choice.stiffness, rounds)
    multiples = _held_back(gathers, multiples, water, band)
    # Near the gun no fit has checked the models, and events are flat enough for the neighbours to do better.
    multiples = across_untrusted(gathers, multiples, water.velocity, CLEAR_OF_THE_GUN)
    multiples *= choice.strength * (fitted[0].traces != 0).astype(gathers.backend.real)
    return multiples, choice
