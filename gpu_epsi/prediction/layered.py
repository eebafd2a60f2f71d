"""Multiples from the closed loop's earth.

Its response R holds the sea floor's true change with angle and the shallow beds too, so the water-layer terms need no
free strengths: the multiples are -2 R D - R R D + R P, with P that earth's own primaries.
"""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.plane_waves import DampedFourier
from gpu_epsi.operators.volumes import ramp
from gpu_epsi.prediction.water_layer import FlatLayer
from gpu_epsi.wavefield.dense import DenseGathers
from gpu_epsi.wavefield.gathers import Band, Gathers, Model, tap_lags
from gpu_epsi.wavefield.layered import LayeredEarth, Waves

LAYERED, WIDE = "closed loop", "closed loop, wide angles"
FADE = 0.2  # of the beds, the deepest, which the fit saw least of
TRUSTED, HANDOVER = 0.62, 0.17  # shares of their time: where the gap passes from the closed loop to moveout
GRAZING = (0.95, 1.05)  # sines
GUIDED_REACH = 1900.0  # m/s: this response carries energy much further sideways than a delay does


def without_direct_wave(gathers: Gathers, earth: LayeredEarth, band: Band) -> Gathers:
    backend = gathers.backend
    fourier = DampedFourier(backend, len(gathers.time), gathers.dt, band.top)
    spectra = earth.direct_wave(fourier.laplace, gathers.offsets) * earth.source(fourier.laplace)
    return gathers.holding(
        (gathers.traces - fourier.inverse(backend.upload(spectra))) * backend.upload(gathers.live[..., None])
    )


class LayeredPrediction:
    """The earth's beds follow the sea floor of each gather."""

    def __init__(self, dense: DenseGathers, earth: LayeredEarth, fitted_floor: float) -> None:
        """`fitted_floor` is what the water gave for the gather that the earth was fitted to."""
        like, grid = dense.recorded, dense.sides[0].dense.offsets
        backend, self.dense, self._earth = like.backend, dense, earth
        self._layer = layer = FlatLayer(dense, grid[-1] + GUIDED_REACH * like.time[-1])
        waves = Waves.of(backend, layer.fourier.laplace, layer.waves.wavenumbers, earth.water_velocity)
        # Beyond this, waves die out in the water while the ghosts' formula grows.
        self._alive = (waves.water.real * (earth.water_velocity * earth.surface.floor) < 12).astype(backend.real)
        self._rate = waves.water * earth.water_velocity * self._alive
        self._below = earth.below_floor(waves, FADE) * self._alive
        source = backend.upload(earth.source(layer.fourier.laplace))
        self._source = (
            waves._replace(water=waves.water * self._alive + (1 - self._alive)).ghosts(earth.surface) * source
        )
        self._shift = earth.surface.floor - fitted_floor
        self._gap = int(np.searchsorted(grid, np.abs(like.offsets[like.live.any(axis=0)]).min()))
        self._rings = layer.waves.synthesis(grid[: self._gap])
        self._wide = ((GRAZING[1] - layer.sine) / (GRAZING[1] - GRAZING[0])).clip(0, 1) - layer.taper
        self._last: tuple[float, tuple[Array, ...]] | None = None

    def _fields(self, floor: float) -> tuple[Array, ...]:
        """2 R + R R, R P, the traces of the gap, and their share."""
        like, layer, last = self.dense.recorded, self._layer, self._last
        floor = round(floor + self._shift, 4)
        if last and abs(last[0] - floor) < 3e-4:
            return last[1]
        response = self._below * like.backend.xp.exp(-floor * self._rate)
        primaries = self._source * response
        gap = layer.fourier.inverse(layer.waves.apply(self._rings, (primaries / (1 + response))[None]))
        depth = self._earth.depth
        share = ramp(like.backend, -like.time, -np.array(floor + (TRUSTED + HANDOVER) * depth), HANDOVER * depth)
        self._last = floor, (response * (2 + response), response * primaries, gap, share)
        return self._last[1]

    def filled(self, side: int, shot: int) -> Array:
        """`[1, offset, time]`: a dense gather with this earth's near gap."""
        *_, gap, share = self._fields(float(self.dense.water.floor[shot]))
        traces = self.dense.sides[side].dense.traces[shot : shot + 1].copy()
        traces[:, : self._gap] += share * (gap - traces[:, : self._gap])
        return traces

    def models(self) -> list[Model]:
        (like, sides, water, band), layer = self.dense, self._layer
        models = [
            Model(name, like.backend.zeros(like.traces.shape), tap_lags(-half, half, band, like.dt))
            for name, half in ((LAYERED, 2), (WIDE, 1))
        ]

        def predict(gather: tuple[int, int]) -> None:
            side, shot = gather
            operator, own, *_ = self._fields(float(water.floor[shot]))
            multiples = own - operator * layer.plane_waves(self.filled(side, shot))
            for model, angles in zip(models, (layer.taper, self._wide)):
                model.traces[shot, sides[side].channels] = layer.traces(side, angles * multiples)[0]

        like.backend.for_each([(side, shot) for side in range(len(sides)) for shot in range(len(like.live))], predict)
        return models
