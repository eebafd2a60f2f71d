"""Multiples from the layered inversion's earth.

That earth, with its response R and its source and ghosts Q, gives its own data and multiples exactly. Only what the
records hold beyond those, X, is predicted from them: its multiples are -(2 R + R R) X - (1 + R)^3 X X / Q. So the
strong guided waves, which groups alias and the spread's end cuts off, never pass through a transform.
"""

from dataclasses import replace

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.infill.dense import dense_side, near_zero
from gpu_epsi.infill.sides import offset_grid, signs_of
from gpu_epsi.operators.plane_waves import GUIDED_DAMPING, DampedFourier, PlaneWaves
from gpu_epsi.operators.volumes import ramp
from gpu_epsi.surfaces.stations import steep_waves
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.layered import LayeredEarth, Waves, highest_wavenumber
from gpu_epsi.wavefield.model import Family, Model
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.state import State

FADE = 0.2  # of the beds, the deepest, which the fit saw least of
GUIDED_REACH = 2100.0  # m/s: this response carries energy much further sideways than a delay does
GUIDED = (0.9, 4.0)  # a share of the water's velocity, and dominant periods: before this line the earth stands alone
WATER_LEVEL = 0.1  # of the peak of Q, when dividing by it
FLOOR_STEP = 0.016  # dominant periods; gathers whose floors are as close share a response
EVANESCENT = 12.0  # e-folds in the water, beyond which a wave is gone while the ghosts' formula still grows


class LayeredPrediction:
    """For any gathers of `recorded`. The earth's beds follow the sea floor of each."""

    def __init__(self, recorded: Gathers, scene: Scene, earth: LayeredEarth) -> None:
        self._recorded, self._scene, self._earth, self._signs = recorded, scene, earth, signs_of(recorded)
        backend, top, shallow = recorded.backend, scene.passband.top, earth.shallow
        self._backend, velocity, step = backend, shallow.water_velocity, scene.velocity / (2 * top)
        self._fourier = fourier = DampedFourier(backend, recorded.samples, recorded.dt, top, damping=GUIDED_DAMPING)
        period = recorded.distances.max() + GUIDED_REACH * recorded.time[-1]
        self._plane = PlaneWaves(backend, period, highest_wavenumber(top, shallow.floor, velocity), point_source=True)
        waves = Waves.of(backend, fourier.laplace, self._plane.wavenumbers, velocity, scene.period)
        alive = (waves.water.real * (velocity * shallow.floor) < EVANESCENT).astype(backend.real)
        self._rate = waves.water * velocity * alive
        self._below = earth.below_floor(backend, waves, FADE) * alive
        self._wavelet = earth.source(fourier.laplace)
        self._source = waves._replace(water=waves.water * alive + (1 - alive) / scene.wavelength).ghosts(shallow)
        self._source *= backend.upload(self._wavelet)
        self._steep = steep_waves(waves.wavenumber * velocity / abs(waves.laplace))
        self._grid, self._gap = offset_grid(self._shifted(recorded), scene, step, step / 2)
        self._last: tuple[float, list[Array]] | None = None  # neighbouring gathers mostly share their floor

    def _shifted(self, gathers: Gathers) -> Gathers:
        return replace(gathers, offsets=gathers.offsets + self._earth.shallow.offset_error)

    def _factors(self, floor: float) -> list[Array]:
        """The earth's own reflections; and the factors of 1, X and X X in the multiples."""
        if not (last := self._last) or last[0] != floor:
            response, source = self._below * self._backend.xp.exp(-floor * self._rate), self._source
            grown, peak = 1 + response, abs(source[0]).max() + self._backend.tiny
            inverse = (source / peak).conj() / (abs(source / peak) ** 2 + WATER_LEVEL**2) / peak
            reflections = source * response / grown
            once, twice = self._steep * response * (1 + grown), self._steep * grown * grown * grown * inverse
            self._last = last = floor, [reflections, -reflections * response, once, twice]
        return last[1]

    def _traces(self, spectra: Array) -> Array:
        """With the working copy's low cut."""
        traces = self._fourier.inverse(spectra)
        return self._scene.passband.without_low_frequencies(self._backend, traces, self._fourier.dt)

    def _unexplained(self, gathers: Gathers, floor: float) -> list[Array]:
        """X, as dense gathers of each side. `gathers` are whole, at the offsets that the fit found."""
        backend, scene, shallow = self._backend, self._scene, self._earth.shallow
        offsets = gathers.offsets if np.ptp(gathers.offsets, axis=0).any() else gathers.offsets[:1]
        direct = np.stack([shallow.direct_wave(self._fourier.laplace, row) * self._wavelet for row in offsets])
        reflections = backend.xp.broadcast_to(self._factors(floor)[0], (len(offsets), *self._source.shape))
        left = gathers.traces - self._traces(
            self._plane.at_offsets(offsets, {1: reflections}) + backend.constant(direct)
        )
        guided_end = gathers.distances / (GUIDED[0] * shallow.water_velocity) + GUIDED[1] * scene.period
        left *= ramp(backend, gathers.time, np.where(gathers.live, guided_end, 2 * gathers.time[-1]), 2 * scene.period)
        return [dense_side(gathers.holding(left), scene, sign, self._grid, self._gap, "auto") for sign in self._signs]

    def _levels(self, gathers: Gathers) -> list[tuple[float, np.ndarray, Gathers]]:
        """Each floor time, the gathers that have it, and their whole records."""
        step, recorded = FLOOR_STEP * self._scene.period, self._recorded
        floors = self._earth.shallow.floor + step * np.round(
            (self._scene.under_shots(gathers) - self._earth.datum) / step
        )
        rows = np.searchsorted(recorded.cells.gathers, gathers.cells.gathers)
        levels = [(floor, np.flatnonzero(floors == floor)) for floor in np.unique(floors).tolist()]
        return [(floor, own, self._shifted(recorded.select(rows[own]))) for floor, own in levels]

    def multiples(self, gathers: Gathers) -> Array:
        out, analysis = self._backend.zeros(gathers.traces.shape), self._plane.analysis(self._grid)
        for floor, own, whole in self._levels(gathers):
            _, constant, once, twice = self._factors(floor)
            left = [
                self._plane.apply(analysis, self._fourier.forward(side)) for side in self._unexplained(whole, floor)
            ]
            sides = {sign: constant - (once + twice * waves) * waves for sign, waves in zip(self._signs, left)}
            offsets = gathers.offsets[own] + self._earth.shallow.offset_error
            out[self._backend.index(own)] = self._traces(self._plane.at_offsets(offsets, sides))[..., : gathers.samples]
        return out

    def near_gap(self, gathers: Gathers, offsets: np.ndarray) -> Array:
        """As `Surface.near_gap`, with this earth's own reflections."""
        out = self._backend.zeros((*offsets.shape, gathers.samples))
        for floor, own, whole in self._levels(gathers):
            modelled = self._traces(self._plane.at_offsets(self._grid[None], {1: self._factors(floor)[0][None]}))
            dense = self._unexplained(whole, floor)[-1 if offsets.sum() >= 0 else 0] + modelled
            out[self._backend.index(own)] = near_zero(gathers, dense, self._grid, offsets[own])
        return out


def models(state: State) -> list[Model]:
    if not state.earth:
        return []
    recorded, scene = state.surface.recorded, state.surface.scene
    traces = LayeredPrediction(recorded, scene, state.earth).multiples
    lags = scene.passband.lags(-2, 2, recorded.dt)
    return [Model("layered", Family.INVERTED, 0, lags, traces, needs_filter=False, may_suffice=True)]
