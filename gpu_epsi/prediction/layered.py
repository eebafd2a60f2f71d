"""Multiples from the closed loop's earth.

That earth, with its response R and its source and ghosts Q, gives its own data and multiples exactly. Only what the
records hold beyond those, X, is predicted from them: its multiples are -(2 R + R R) X - (1 + R)^3 X X / Q. So the
strong guided waves, which groups alias and the spread's end cuts off, never pass through a transform.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.plane_waves import GUIDED_DAMPING, DampedFourier, PlaneWaves
from gpu_epsi.operators.volumes import ramp
from gpu_epsi.prediction.water_layer import steep_waves
from gpu_epsi.wavefield.dense import DenseGathers
from gpu_epsi.wavefield.gathers import Band, Gathers, Model, tap_lags
from gpu_epsi.wavefield.layered import LayeredEarth, Waves, highest_wavenumber
from gpu_epsi.wavefield.water import Water

LAYERED = "closed loop"
FADE = 0.2  # of the beds, the deepest, which the fit saw least of
GUIDED_REACH = 2100.0  # m/s: this response carries energy much further sideways than a delay does
GUIDED = (0.9, 4.0)  # a share of the water's velocity, and dominant periods: before this line the earth stands alone
WATER_LEVEL = 0.1  # of the peak of Q, when dividing by it
FLOOR_STEP = 4e-4  # s; gathers whose floors are as close share a response


class LayeredPrediction:
    """The earth's beds follow the sea floor of each gather."""

    def __init__(self, gathers: Gathers, water: Water, band: Band, earth: LayeredEarth, fitted_floor: float) -> None:
        """`fitted_floor` is what the water gave for the gather that the earth was fitted to."""
        backend, velocity, self._band = gathers.backend, earth.surface.water_velocity, band
        self._like = gathers = replace(gathers, offsets=gathers.offsets + earth.surface.offset_error)
        self._floors = earth.surface.floor + FLOOR_STEP * np.round((water.floor - fitted_floor) / FLOOR_STEP)
        self._fourier = fourier = DampedFourier(
            backend, len(gathers.time), gathers.dt, band.top, damping=GUIDED_DAMPING
        )
        period = np.abs(gathers.offsets).max() + GUIDED_REACH * gathers.time[-1]
        highest = highest_wavenumber(band.top, earth.surface.floor, velocity)
        self._plane = PlaneWaves(backend, period, highest, point_source=True)
        self._rings = self._plane.synthesis(gathers.offsets)
        waves = Waves.of(backend, fourier.laplace, self._plane.wavenumbers, velocity)
        # Beyond this, waves die out in the water while the ghosts' formula grows.
        alive = (waves.water.real * (velocity * earth.surface.floor) < 12).astype(backend.real)
        self._rate = waves.water * velocity * alive
        self._below = earth.below_floor(backend, waves, FADE) * alive
        source = earth.source(fourier.laplace)
        self._source = waves._replace(water=waves.water * alive + (1 - alive)).ghosts(earth.surface)
        self._source *= backend.upload(source)
        self._steep = steep_waves(waves.wavenumber * velocity / abs(waves.laplace))
        spectra = earth.surface.direct_wave(fourier.laplace, gathers.offsets) * source
        self._direct_wave = fourier.inverse(backend.upload(spectra))
        self._guided_end = np.abs(gathers.offsets) / (GUIDED[0] * velocity) + GUIDED[1] * band.period

    def _levels(self) -> list[tuple[float, np.ndarray]]:
        return [(floor, np.flatnonzero(self._floors == floor)) for floor in np.unique(self._floors).tolist()]

    def _response(self, floor: float) -> Array:
        return self._below * self._like.backend.xp.exp(-floor * self._rate)

    def _traces(self, rings: Array, waves: Array) -> Array:
        return self._fourier.inverse(self._plane.apply(rings, waves))

    def _reflections(self, rings: Array, floor: float) -> Array:
        response = self._response(floor)
        return self._traces(rings, (self._source * response / (1 + response))[None])

    def unexplained(self, conditioned: Callable[[Gathers], Gathers]) -> Gathers:
        """X, at the offsets that the fit found. `conditioned` filters this earth's data as the gathers were."""
        like, backend = self._like, self._like.backend
        left = like.traces.copy()

        def subtract(level: tuple[float, np.ndarray]) -> None:
            modelled = self._reflections(self._rings, level[0]) + self._direct_wave
            left[backend.index(level[1])] -= conditioned(like.holding(modelled)).traces

        backend.for_each(self._levels(), subtract)
        left *= ramp(backend, like.time, self._guided_end, 2 * self._band.period)
        left *= backend.upload(like.live[..., None])
        return like.holding(left)

    def filler(self, unexplained: DenseGathers) -> Callable[[int, int], Array]:
        """From a side and a shot to `[1, offset, time]`: a dense gather with this earth's near gap."""
        sides = [side.dense for side in unexplained.sides]

        @lru_cache(len(sides))  # neighbouring shots mostly share their floor
        def modelled(side: int, floor: float) -> Array:
            return self._reflections(self._plane.synthesis(sides[side].offsets), floor)

        return lambda side, shot: sides[side].traces[shot : shot + 1] + modelled(side, float(self._floors[shot]))

    def models(self, unexplained: DenseGathers) -> list[Model]:
        like, sides, _, band = unexplained
        backend, source = like.backend, self._source
        analysis, out = self._plane.analysis(sides[0].dense.offsets), backend.zeros(like.traces.shape)
        peak = abs(source[0]).max() + 1e-30
        inverse = (source / peak).conj() / (abs(source / peak) ** 2 + WATER_LEVEL**2) / peak

        @lru_cache(2)  # the batches of one floor follow each other
        def factors(floor: float) -> tuple[Array, Array, Array]:
            """Of 1, X and X X."""
            response = self._response(floor)
            grown = 1 + response
            once, twice = self._steep * response * (1 + grown), self._steep * grown * grown * grown * inverse
            return -source * response * response / grown, once, twice

        def predict(batch: tuple[float, np.ndarray]) -> None:
            (own, once, twice), index = factors(batch[0]), backend.index(batch[1])
            for side in sides:
                left = self._plane.apply(analysis, self._fourier.forward(side.dense.traces[index]))
                waves = own - (once + twice * left) * left
                out[index, side.channels] = self._traces(self._rings[side.channels], waves)

        batches = [
            (floor, shots[part])
            for floor, shots in self._levels()
            for part in backend.batches(len(shots), 4 * source.size)
        ]
        backend.for_each(batches, predict)
        return [Model(LAYERED, out, tap_lags(-2, 2, band, like.dt))]
