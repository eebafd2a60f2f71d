"""Multiples that cross the water layer, which need no wavelet. Wiggins (1988); Lokshtanov (1999).

With the sea floor's response Rs and its own reflection F, they are -Rs D - D Rs - Rs D Rs + Rs F. Rs is only a delay
through the water here; the joint fit finds each term's strength. Over a flat earth the first two are one.
"""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends import elementary
from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.plane_waves import DampedFourier, PlaneWaves, vertical_rate
from gpu_epsi.operators.volumes import ramp
from gpu_epsi.prediction.banded import BandedPrediction
from gpu_epsi.wavefield.dense import DenseGathers, DenseLine
from gpu_epsi.wavefield.gathers import Band, Gathers, Model, tap_lags
from gpu_epsi.wavefield.water import Water

STEEP = (0.8, 1.0)  # sines over which waves fade out: near grazing, a delay is no model of the floor
LONG_PERIOD = 8.0  # dominant periods of floor time, beyond which longer filters cannot reach the primaries
PERIOD_STEP = 200.0  # m, so that trials of nearby floors share their matrices
FIRST_ORDER, SOURCE_SIDE, SECOND_ORDER = "one bounce", "source side", "two bounces"
SEA_FLOOR, DEEP = "sea floor", "deep"
TERMS = (FIRST_ORDER, SECOND_ORDER, SEA_FLOOR, "angle")


def steep_waves(sine: Array) -> Array:
    rise = ((STEEP[1] - sine) / (STEEP[1] - STEEP[0])).clip(0, 1)
    return rise * rise * (3 - 2 * rise)


class FlatLayer:
    """The terms of dense gathers, at the recorded offsets."""

    def __init__(self, dense: DenseGathers) -> None:
        like, sides, water, band = dense
        self._like, self._sides, self._water, self._band = like, sides, water, band
        backend, grid = like.backend, sides[0].dense.offsets
        self.fourier = DampedFourier(backend, len(like.time), like.dt, band.top)
        travel = water.velocity * min(2.0 * water.floor.max(), like.time[-1] - water.floor.min())
        highest = 2 * np.pi * band.top / water.velocity
        period = PERIOD_STEP * np.ceil((2 * grid[-1] + max(grid[-1], travel)) / PERIOD_STEP)
        self.waves = PlaneWaves(backend, period, highest, water.point_source)
        self._analysis = self.waves.analysis(grid)
        self._syntheses = [self.waves.synthesis(like.offsets[side.channels]) for side in sides]
        self.rate = vertical_rate(backend, self.fourier.laplace, self.waves.wavenumbers, water.velocity)
        self.sine = backend.upload(self.waves.wavenumbers[:, None] * water.velocity) / backend.upload(
            np.abs(self.fourier.laplace)
        )
        self.taper = steep_waves(self.sine)

    def plane_waves(self, traces: Array) -> Array:
        return self.waves.apply(self._analysis, self.fourier.forward(traces))

    def traces(self, side: int, waves: Array) -> Array:
        return self.fourier.inverse(self.waves.apply(self._syntheses[side], waves))

    def delay(self, floor: float) -> Array:
        """`[wavenumber, frequency]`: down to the floor and back."""
        exponent = -float(floor) * self.rate
        return self.taper * elementary.exp(self._like.backend.xp, exponent)

    def fields(self, side: int, shot: int) -> tuple[Array, Array]:
        """The plane waves of one gather, and of the floor's own reflection in it."""
        dense, period = self._sides[side].dense, self._band.period
        end = self._water.reflection_end(self._water.floor[shot, None, None], dense.offsets, period)
        traces = dense.traces[shot : shot + 1]
        first = traces * (1 - ramp(dense.backend, dense.time, end, 0.65 * period))
        return self.plane_waves(traces), self.plane_waves(first)

    def terms(self, data: Array, first: Array, floor: float) -> list[Array]:
        """In the order of `TERMS`."""
        delay = self.delay(floor)
        once = delay * data
        return [once, delay * once, delay * first, once * self.sine**2]


class Bounce(NamedTuple):
    """Where a term meets the floor, summed over its bounces: from the shot, towards the receiver."""

    offsets: float
    legs: float  # each is the distance that a ray covers along the line while it crosses the water once


# A gather stands in for the one that is shot two legs away, over beds that tend to dip as the floor does.
AT_RECEIVER, AT_SOURCE, AT_BOTH = Bounce(1, -1), Bounce(0, 3), Bounce(1, 0)
BETWEEN = Bounce(2 / 3, 0)  # for a convolution, both parts of which hold some of the dip's delay already
BOUNCES = dict(zip((*TERMS, DEEP), (AT_RECEIVER, AT_BOTH, AT_RECEIVER, AT_RECEIVER, BETWEEN)))


def tilted(like: Gathers, traces: Array, water: Water, bounce: Bounce = AT_RECEIVER) -> Array:
    """Delay a flat earth's multiples by what the floor's dip adds where they bounce."""
    if not water.dip:
        return traces
    offsets, depth = like.offsets[:, None], water.velocity * float(water.floor[0]) / 2
    sine = np.clip(offsets / (water.velocity * (like.time + like.dt)), -1, 1)
    delay = water.dip * (bounce.offsets * offsets * np.sqrt(1 - sine**2) + bounce.legs * depth * sine)
    return like.backend.interpolate(traces, like.backend.upload((like.time - delay) / like.dt))


def term_lags(name: str, like: Gathers, water: Water, band: Band) -> np.ndarray:
    if name == DEEP:
        lags = tap_lags(-6, 8, band, like.dt)
        # No filter may reach back to zero lag, where it would match the primaries themselves.
        return np.asarray(lags[-lags * like.dt < 0.6 * water.floor.min()])
    half = 2 if water.floor.min() > LONG_PERIOD * band.period else 1
    return tap_lags(-half, half, band, like.dt)


def _over_flat(dense: DenseGathers, deep: bool) -> list[Model]:
    like, sides, water, band = dense
    backend, layer = like.backend, FlatLayer(dense)
    names = (*TERMS, DEEP) if deep else TERMS
    models = [Model(name, backend.zeros(like.traces.shape), term_lags(name, like, water, band)) for name in names]

    def predict(gather: tuple[int, int]) -> None:
        side, shot = gather
        data, first = layer.fields(side, shot)
        terms = layer.terms(data, first, water.floor[shot])
        if deep:
            terms.append(layer.taper * data * data)
        for model, term in zip(models, terms):
            model.traces[shot, sides[side].channels] = layer.traces(side, term)[0]

    backend.for_each([(side, shot) for side in range(len(sides)) for shot in range(len(like.live))], predict)
    if not water.dip:
        return models
    # A bounce on the receiver's side lies at another depth than one on the source's.
    return [Model(SOURCE_SIDE, tilted(like, models[0].traces, water, AT_SOURCE), models[0].lags)] + [
        model._replace(traces=tilted(like, model.traces, water, BOUNCES[model.name])) for model in models
    ]


def _along_line(line: DenseLine, deep: bool) -> list[Model]:
    names = (FIRST_ORDER, SOURCE_SIDE, *TERMS[1:], DEEP)[: 5 + deep]
    terms = BandedPrediction(line).water_layer()
    return [
        Model(name, term, term_lags(name, line.recorded, line.water, line.band)) for name, term in zip(names, terms)
    ]


def water_layer(dense: DenseGathers | DenseLine, deep: bool = False) -> list[Model]:
    """With `deep`, the data convolved with themselves stand for the multiples that never touch the floor."""
    return _along_line(dense, deep) if isinstance(dense, DenseLine) else _over_flat(dense, deep)


def with_deep_term(dense: DenseGathers | DenseLine) -> list[Model]:
    return water_layer(dense, deep=True)
