"""The multiples of every order that the method's own inversion gives."""

from gpu_epsi.subtraction.evidence import CONVINCING
from gpu_epsi.wavefield.model import Family, Model
from gpu_epsi.wavefield.state import State

TAPS = 3  # to each side
LONG_TAPS = (6, 50)  # before and after, which also mend the wavelet's tail
DEEP_WATER = 24.0  # dominant periods of floor time, beyond which those cannot reach a primary's own bubble


def models(state: State) -> list[Model]:
    surface, wavelet = state.surface, state.wavelet
    traces = state.multiples or (surface.multiples(wavelet) if wavelet and wavelet.samples.any() else None)
    if not traces:
        return []
    scene = surface.scene
    is_deep = scene.under_shots(surface.wanted).min() > DEEP_WATER * scene.period
    is_mended = state.unfitted_score is not None
    lacks_tail = is_deep and not is_mended
    before, after = LONG_TAPS if lacks_tail else (TAPS, TAPS)
    lags = scene.passband.lags(-before, after, surface.recorded.dt)
    needs_filter = bool(lacks_tail or state.by_least_squares)
    # A wavelet that Newton's steps have fitted proves little by itself. And in deep water, moveout can take more.
    is_proved = state.unfitted_score is None or state.unfitted_score > CONVINCING
    may_suffice = bool(is_proved and not is_deep and not needs_filter)
    return [Model("inversion", Family.INVERTED, 0, lags, traces, needs_filter, may_suffice)]
