"""Choose how freely the filters may vary, by planting primaries and seeing what becomes of them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.conditioning.mutes import fit_end, fit_weight, where_multiples_can_be
from gpu_epsi.operators.volumes import smooth
from gpu_epsi.prediction.water_layer import SECOND_ORDER
from gpu_epsi.subtraction.joint import NO_FILTER, ROUNDS, fitted_taps, shaped
from gpu_epsi.subtraction.planting import reflections, shares_kept
from gpu_epsi.subtraction.varying import Stiffness, refine
from gpu_epsi.wavefield.gathers import Band, Gathers, Model, tap_lags
from gpu_epsi.wavefield.water import Water

PLANTED_SHOTS = 3
PROMISED, ENOUGH = 0.9, 0.92  # primaries that were not planted fare a little differently
LADDER = (Stiffness(3, 9), Stiffness(3, 18), Stiffness(8, 30))
SHALLOW = 3.0  # dominant periods of floor time, below which a longer filter would reach back to the primary
LEVEL = (8.0, 20.0)  # traces and dominant periods over which what is left is evened out
Predictor = Callable[[Gathers, Water], list[Model]]
Shaping = Callable[[Gathers, list[Model]], Array]  # from the data and their fitted parts to the multiples


class Choice(NamedTuple):
    stiffness: Stiffness | None  # None is one filter for each model
    strength: float  # below one only where even that harms primaries
    kept: float  # the least share of any planted primary


def parts(gathers: Gathers, models: list[Model], taps: list[np.ndarray], water: Water, band: Band) -> list[Model]:
    """The fitted multiples, as the parts that vary apart: the second order holds the floor's strength twice."""
    backend, allowed = gathers.backend, where_multiples_can_be(gathers, water, band)
    sums: dict[bool, Array] = {}
    for model, filter_ in zip(models, taps):
        second = model.name == SECOND_ORDER
        sums[second] = shaped(backend, model, filter_) + sums.get(second, 0)
    short, long = (tap_lags(-half, half, band, gathers.dt) for half in (1, 2))
    shallow = water.floor.min() < SHALLOW * band.period
    return [Model("fitted", part * allowed, short if second or shallow else long) for second, part in sums.items()]


def varied(
    gathers: Gathers, fitted: list[Model], band: Band, stiffness: Stiffness | None, rounds: int = ROUNDS
) -> Array:
    return refine(gathers, fitted, band, stiffness, rounds) if stiffness else sum(part.traces for part in fitted)


def _taken_by(predict: Predictor, gathers: Gathers, water: Water, events: list[Array]) -> np.ndarray:
    """The share of each event that lies under its own predicted multiples.

    Each has a gather to itself: through a whole earth, a strong event's multiples would fall on a weak one by chance.
    """
    copies, xp = np.zeros(len(events) + 1, int), gathers.backend.xp
    alike, events = gathers.shots(copies), [event[:1] for event in events]
    planted = alike.holding(alike.traces + xp.concatenate([0 * events[0], *events]))
    multiples: Array = sum(model.traces for model in predict(planted, water.shots(copies)))
    changes = multiples[1:] - multiples[:1]
    return 1 - np.array([shares_kept([event], change)[0] for event, change in zip(events, changes)])


class Trial:
    """A few shots, fitted with and without planted primaries.

    `predict` gives anew those of the models that are quick to make, so that a primary's own multiples count too.
    `layered` does so for the closed loop's.
    """

    def __init__(
        self,
        gathers: Gathers,
        models: list[Model],
        water: Water,
        band: Band,
        predict: Predictor,
        rounds: int,
        layered: Predictor | None = None,
    ) -> None:
        shots, self.band = gathers.fullest(PLANTED_SHOTS), band
        plain, water = gathers.shots(shots).near(np.inf, fit_end(water, band)), water.shots(shots)
        index = gathers.backend.index(shots)
        models = [model._replace(traces=model.traces[index, :, : len(plain.time)]) for model in models]
        weight = fit_weight(plain, water, band)
        self._events = reflections(plain, water, band, weight, fit_end(water, band))
        planted = plain.holding(plain.traces + sum(self._events))
        anew = {} if rounds == NO_FILTER else {model.name: model for model in predict(planted, water)}
        self._taken = max(0.0, float(_taken_by(layered, plain, water, self._events).max())) if layered else 0.0

        def fitted(case: tuple[Gathers, list[Model]]) -> tuple[list[np.ndarray], tuple[Gathers, list[Model]]]:
            taps = fitted_taps(*case, weight, band, rounds)
            return taps, (case[0], parts(*case, taps, water, band))

        cases = (plain, models), (planted, [anew.pop(model.name, model) for model in models])
        (self.taps, without), (_, with_events) = gathers.backend.map(fitted, cases)
        self._cases: list[tuple[Gathers, list[Model]]] = [without, with_events]
        left = (plain.traces - varied(*self._cases[0], band, None)) ** 2
        self._weight = weight / (smooth(plain.backend, left, LEVEL[0], LEVEL[1] * band.period / plain.dt) + 1e-30)

    def outcome(self, shape: Shaping) -> tuple[float, np.ndarray]:
        """The weighted energy that is left of the plain shots, and the share kept of each planted primary."""
        without, with_events = self._cases[0][0].backend.map(lambda case: shape(*case), self._cases)
        left = float((self._weight * (self._cases[0][0].traces - without) ** 2).sum())
        return left, shares_kept(self._events, with_events - without) - self._taken

    def safest(self, shape: Shaping) -> Choice:
        """With the factor on the multiples that leaves enough of every primary."""
        kept = float(self.outcome(shape)[1].min())
        return Choice(None, 1.0, kept) if kept >= ENOUGH else Choice(None, (1 - ENOUGH) / (1 - kept), ENOUGH)


def choose_stiffness(trial: Trial, ladder: tuple[Stiffness, ...], rounds: int) -> Choice:
    """Of the filters that keep enough, those that are expected to leave the least error."""
    risks = {}
    for stiffness in (None, *ladder):
        shape = partial(varied, band=trial.band, stiffness=stiffness, rounds=rounds)
        left, kept = trial.outcome(shape)
        if kept.min() >= ENOUGH:
            # What is left falls as primaries are taken too, by twice their lost share (Stein, 1981).
            risks[Choice(stiffness, 1.0, float(kept.min()))] = left * (1 + 2 * (1 - kept.mean()))
    if not risks:
        return trial.safest(partial(varied, band=trial.band, stiffness=None))
    return min(risks, key=risks.__getitem__)
