"""Iterated surface-related multiple elimination. Berkhout and Verschuur (1997)."""

import math

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.convolution import Downgoing
from gpu_epsi.prediction.logbook import Controls, Estimate, Route
from gpu_epsi.settings import Settings
from gpu_epsi.subtraction.short_filters import fit_filter, solve_filter
from gpu_epsi.wavefield.line import Line
from gpu_epsi.wavefield.upgoing import Upgoing

PASSES = 5
DAMPING = 1e-5  # the filter inverts the wavelet, so it needs the weak frequencies


def convolved(upgoing: Upgoing[Line], downgoing: Downgoing, primaries: Array, out: Array, work: Array = None) -> Array:
    """The spectrum of -D P. It overwrites the spectrum `work`, if one is given."""
    downgoing.product.multiply(downgoing.field, upgoing.spectra.forward(primaries, work), out)
    return out


def iterate(
    upgoing: Upgoing[Line], controls: Controls, passes: int, spared: Array = None, work: Array = None
) -> Estimate:
    """The fit leaves out the primaries `spared`. `work` holds a first estimate of them all, and is overwritten."""
    backend, spectra, traits = upgoing.backend, upgoing.spectra, upgoing.traits
    cube, trusted, first = upgoing.cube(), backend.upload(upgoing.line.known), upgoing.mute(multiples=True)
    downgoing = upgoing.downgoing(cube)
    half = min(round(2 * traits.period), traits.sampling.samples // 8)
    lags = np.arange(-half, max(half, traits.lags[-1] // 2) + 1)
    data = cube if upgoing.noisy is None else upgoing.cube(observed=True)
    target = spectra.forward(data if spared is None else data - spared)
    primaries, multiples = (cube, spectra.new_cube()) if work is None else (work, work)
    prediction, spectrum, energy = spectra.new_spectrum(), spectra.new_spectrum(), backend.dot(cube, cube)
    for _ in range(passes):
        # Cut the prediction to the record before matching: what lies beyond has no data to match.
        spectra.inverse(convolved(upgoing, downgoing, primaries, prediction, spectrum), multiples, first=first)
        taps = fit_filter(
            backend, traits.sampling, lags, (spectra.forward(multiples, prediction), target), trusted, damping=DAMPING
        )
        inverse = traits.sampling.exponentials(lags) @ taps
        spectra.inverse(prediction, multiples, backend.upload(inverse), first=first)
        primaries = multiples  # one array holds each in turn
        backend.combine(1, cube, -1, primaries)
        controls.logbook.record("srme", 1, math.sqrt(backend.dot(primaries, primaries) / energy))
    backend.combine(1, cube, -1, multiples)
    power = backend.correlate(target, target, trusted).real
    wavelet = solve_filter(traits.sampling, traits.lags, power * np.abs(inverse) ** 2, power * inverse.conj())
    del cube, data, target, primaries, prediction, spectrum, downgoing  # before the traces are made
    return Estimate(upgoing.as_traces(multiples), wavelet, upgoing)


def predict(upgoing: Upgoing[Line], controls: Controls) -> Estimate:
    return iterate(upgoing, controls, controls.logbook.budget(PASSES))


def route(settings: Settings) -> Route:
    return Route(predict, cubes=15.5, shares_wavelet=False)
