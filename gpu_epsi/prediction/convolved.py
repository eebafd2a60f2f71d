"""The data convolved with themselves, which stand for the multiples that never touch the sea floor."""

from gpu_epsi.wavefield.model import Family, Model
from gpu_epsi.wavefield.state import State
from gpu_epsi.wavefield.surface import Leg, Surface

TAPS = (6, 8)  # before and after: the filter must undo a wavelet
CAUSAL = 0.6  # of the floor's time; a filter that reached back to zero lag would match the primaries themselves


def convolutions(surface: Surface, legs: int) -> Model:
    scene, dt = surface.scene, surface.recorded.dt
    lags = scene.passband.lags(-TAPS[0], TAPS[1], dt)
    lags = lags[-lags * dt < CAUSAL * scene.under_shots(surface.wanted).min()]
    return Model("convolution", Family.CONVOLVED, legs - 1, lags, surface.products([(Leg.DATA,) * legs])[0])


def models(state: State) -> list[Model]:
    return [convolutions(state.surface, 2)]
