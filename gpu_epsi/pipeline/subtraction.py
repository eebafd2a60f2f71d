"""Shape the models to the data: which of them help, how freely their filters may vary, and what moveout can add."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.pipeline.conditioning import Recorded
from gpu_epsi.pipeline.selection import Selection, select_models
from gpu_epsi.seafloor.sounding import lacks_reversal
from gpu_epsi.subtraction import pattern
from gpu_epsi.subtraction.brake import held_back
from gpu_epsi.subtraction.evidence import HALVED
from gpu_epsi.subtraction.guard import ENOUGH, Choice, Guard, Pair
from gpu_epsi.subtraction.matching import ROUNDS, Term, applied
from gpu_epsi.subtraction.planting import reflections
from gpu_epsi.subtraction.residual_radon import remove_residual_by_radon
from gpu_epsi.subtraction.stationary import FOR_FILTERS, JointFit
from gpu_epsi.subtraction.varying import Stiffness, VaryingFilters
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.model import Model
from gpu_epsi.wavefield.scene import Scene

TRIAL_GATHERS = 3
FITTED_GATHERS, FITTED_OVER_RELIEF = 6, 14  # over relief, each says something new
LADDER = ((2, 6), (3, 12), (8, 30))  # traces and dominant periods of the varying filters' windows
ALONG_LINE, FINEST = 0.6, 0.65  # a window's width along the line over that along the gather, in groups or wavelengths
SHALLOW = 3.0  # dominant periods of floor time, below which a longer filter would reach back to the primary
PATTERN_COPIES = 36  # of the gathers that a pattern's solve holds

Shaping = Stiffness | str | None  # after the one filter of each model: varying filters, "pattern", or nothing


class Removal(NamedTuple):
    multiples: Array  # like the wanted gathers
    by_inversion_alone: bool = False
    by_moveout: bool = False  # a Radon filter took part


def _taps(gathers: Gathers, selection: Selection, scene: Scene, rounds: int) -> list[np.ndarray]:
    if not selection.filtered:
        return [1.0 * (model.lags == 0) for model in selection.models]
    return JointFit.of_models(gathers, selection.models, scene, rounds, FOR_FILTERS).taps


def _parts(gathers: Gathers, models: list[Model], taps: list[np.ndarray], scene: Scene) -> list[Term]:
    """The fitted multiples, as the parts that vary apart: the second order holds the floor's strength twice."""
    backend = gathers.backend
    parts = {second: backend.zeros(gathers.traces.shape) for second in sorted({model.order == 2 for model in models})}

    def add(batch: slice) -> None:
        some = gathers.select(batch)
        allowed = scene.where_multiples_can_be(some)
        for model, own in zip(models, taps):
            parts[model.order == 2][batch] += (
                applied(backend, Term.in_time(model.traces(some), model.lags), own) * allowed
            )

    first, *others = gathers.batches()
    add(first)  # models that are made whole are made now, and once
    backend.for_each(others, add)
    shallow = scene.under_shots(gathers).min() < SHALLOW * scene.period
    halves = {second: 1 if second or shallow else 2 for second in parts}
    return [Term.in_time(parts[key], scene.passband.lags(-half, half, gathers.dt)) for key, half in halves.items()]


def _shaped(gathers: Gathers, parts: list[Term], shaping: Shaping, scene: Scene, rounds: int) -> Array:
    backend, total = gathers.backend, sum((part.traces for part in parts[1:]), parts[0].traces)
    if shaping is None:
        return total
    out = backend.zeros(total.shape)
    if isinstance(shaping, str):
        for batch in gathers.batches(PATTERN_COPIES):
            data = gathers.traces[batch]
            out[batch] = data - pattern.separate(backend, data, total[batch], scene.period / gathers.dt, volume=False)
        return out * (total != 0)
    for line in gathers.by_subline():
        rows = slice(*np.searchsorted(gathers.sublines, line.sublines[0] + np.arange(2)).tolist())
        terms = [part._replace(traces=part.traces[rows]) for part in parts]
        out[rows] = VaryingFilters(line, terms, total[rows], scene.period, shaping).fit(rounds).result()
    return out * (total != 0)


def _shapings(selection: Selection, gathers: Gathers, scene: Scene, job: Job) -> list[Shaping]:
    if not job.settings.polish:
        return []
    if job.settings.subtraction == "pattern":
        return ["pattern"]
    unit = ALONG_LINE * max(gathers.spacing, FINEST * scene.wavelength)
    ladder = LADDER if selection.is_rough else LADDER[-1:]  # freer filters would learn only from the primaries
    return [Stiffness(traces, periods, unit * traces) for traces, periods in ladder]


def _guarded(
    trial: Gathers, selections: list[Selection], scene: Scene, job: Job, rounds: int
) -> tuple[Selection, Choice[Shaping]]:
    """Where even one filter for each model takes primaries, there are too many models for so few events."""
    weight, tried = scene.fit_weight(trial), list[tuple[Selection, Choice[Shaping], dict[Gathers, list[Term]], Pair]]()

    def fitted(case: Gathers, selection: Selection) -> list[Term]:
        return _parts(case, selection.models, _taps(case, selection, scene, rounds), scene)

    first = fitted(trial, selections[0])
    left = trial.traces - _shaped(trial, first, None, scene, rounds)
    guard = Guard(trial, reflections(trial, scene, weight), left, weight, scene.period)
    for selection in selections:
        parts = {case: first if case is trial and not tried else fitted(case, selection) for case in guard.cases}
        pair = guard.both(lambda case: _shaped(case, parts[case], None, scene, rounds))  # noqa: B023
        tried.append((selection, guard.choose({None: pair}), parts, pair))
        if tried[-1][1].strength == 1:
            break
    selection, _, parts, pair = max(tried, key=lambda own: own[1].strength)
    options = {
        shaping: guard.both(lambda case: _shaped(case, parts[case], shaping, scene, rounds))  # noqa: B023
        for shaping in _shapings(selection, trial, scene, job)
    }
    # A few gathers show too little of how a rough model's errors change, so one filter is only its last resort.
    varies = selection.is_rough and any(guard.kept(own) >= ENOUGH for own in options.values())
    options = options if varies or "pattern" in options else {None: pair} | options
    return selection, guard.choose(options)


def _matched(gathers: Gathers, selection: Selection, shaping: Shaping, scene: Scene, rounds: int) -> Array:
    """Each subline has filters of its own, since its models have errors of their own."""
    over_relief = np.ptp(scene.under_shots(gathers)) > scene.period

    def match(line: Gathers) -> Array:
        some = line.select(line.fullest(FITTED_OVER_RELIEF if over_relief else FITTED_GATHERS))
        taps = _taps(some.near(end=scene.fit_end(gathers)), selection, scene, rounds)
        return _shaped(line, _parts(line, selection.models, taps, scene), shaping, scene, rounds)

    first, *others = map(match, gathers.by_subline())
    return gathers.backend.xp.concatenate([first, *others]) if others else first


def _adds_energy(gathers: Gathers, multiples: Array) -> bool:
    """Filters that were fitted to a few events can be wild on the others."""
    backend = gathers.backend
    gained = multiples * backend.upload(gathers.live[..., None]) * backend.constant(np.arange(gathers.samples))
    return backend.dot(gained, multiples) > 2 * backend.dot(gained, backend.xp.ascontiguousarray(gathers.traces))


def _unfitted(recorded: Recorded, trial: Gathers, model: Model, scene: Scene, job: Job) -> Removal | None:
    """The multiples of a held wavelet, as they are. Primaries that cancel them may add power, but not double it."""
    if (score := JointFit.of_models(trial, [model], scene).log_power_reduction(model.traces(trial))) < 0:
        job.logbook.findings.append(Finding(Kind.HELD_IN_VAIN))
    if score < -HALVED:
        return None
    multiples = _matched(recorded.wanted, Selection([model], filtered=False), None, scene, 1)
    return Removal(held_back(recorded.wanted, multiples, scene, recorded.shot_range, out=multiples), True)


def subtract(recorded: Recorded, predictions: Iterator[list[Model]], scene: Scene, job: Job) -> Removal | None:
    """Match the models to the wanted gathers, as far as primaries allow. None if these hold no such multiples."""
    gathers = recorded.wanted
    settings, end = job.settings, scene.fit_end(gathers)
    rounds, trial = (
        1 if settings.subtraction == "l2" else ROUNDS,
        gathers.select(gathers.fullest(TRIAL_GATHERS)).near(end=end),
    )
    if settings.hold_wavelet:
        return _unfitted(recorded, trial, next(predictions)[0], scene, job)
    if not (selections := select_models(trial, predictions, scene, settings)):
        return None
    selection, choice = _guarded(trial, selections, scene, job, rounds)
    multiples = _matched(gathers, selection, choice.option, scene, rounds)
    multiples = held_back(gathers, multiples, scene, recorded.shot_range, out=multiples)
    if choice.strength < 1:
        multiples *= choice.strength
        job.logbook.findings.append(Finding(Kind.WEAKENED, (choice.strength,)))
    is_brief = scene.is_brief(gathers)
    if is_brief and _adds_energy(gathers, multiples):
        return None
    if lacks_reversal(gathers, multiples, scene):
        job.logbook.findings.append(Finding(Kind.UNREVERSED))
        return None
    if job.method.by_moveout and settings.polish and choice.strength == 1 and not (is_brief or selection.suffices):
        job.logbook.progress(0.95, "removing by moveout")
        if remove_residual_by_radon(gathers, multiples, scene, choice.kept):
            return Removal(multiples, by_moveout=True)
    return Removal(multiples, by_inversion_alone=[model.order for model in selection.models] == [0])
