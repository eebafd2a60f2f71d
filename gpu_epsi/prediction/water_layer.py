"""Multiples that cross the water layer, which need no wavelet. Wiggins (1988); Lokshtanov (1999).

With the sea floor's response R and its own reflection F, they are -D R - R D - R D R + F R. R is only a delay through
the water here; the joint fit finds each term's strength.
"""

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.volumes import ramp
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.model import Family, Model
from gpu_epsi.wavefield.state import State
from gpu_epsi.wavefield.surface import Leg

LONG_PERIOD = 8.0  # dominant periods of floor time, beyond which longer filters cannot reach the primaries
PATHS = [(Leg.DATA, Leg.FLOOR), (Leg.FLOOR, Leg.DATA), (Leg.FLOOR, Leg.DATA, Leg.FLOOR)]


def models(state: State) -> list[Model]:
    surface, scene = state.surface, state.surface.scene
    at_receiver, at_source, at_both = surface.products(PATHS)

    def of_the_floor(gathers: Gathers) -> Array:
        """F R is the first event of D R, and both sides count it."""
        later = ramp(gathers.backend, gathers.time, scene.pulse_end(gathers, 2), 0.65 * scene.period)
        return at_receiver(gathers) * (1 - later)

    def by_angle(gathers: Gathers) -> Array:
        """The floor's strength changes with the square of the sine."""
        backend = gathers.backend
        sine = backend.upload(gathers.distances[..., None] / scene.velocity) / backend.constant(
            gathers.time + gathers.dt
        )
        return at_source(gathers) * (sine * sine).clip(0, 1)

    half = 2 if scene.under_shots(surface.wanted).min() > LONG_PERIOD * scene.period else 1
    lags = scene.passband.lags(-half, half, surface.recorded.dt)
    return [
        Model("receiver side", Family.DELAYED, 1, lags, at_receiver),
        Model("source side", Family.DELAYED, 1, lags, at_source),
        Model("both sides", Family.DELAYED, 2, lags, at_both),
        Model("sea floor", Family.DELAYED, 1, lags, of_the_floor),
        Model("angle", Family.DELAYED, 1, lags, by_angle),
    ]
