"""A search among all scales, phases and delays of a wavelet, for the one that leaves the sparsest primaries.

Where a primary lies on a multiple, the Lassos settle on a wavelet that takes both. Only the later orders show that.
With the inverse wavelet times z, the primaries are a series in z (Verschuur, Berkhout and Wapenaar, 1992), so its terms
are made once, for a few traces, and a trial costs no product.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter1d, minimum_filter

from gpu_epsi.operators.volumes import time_last
from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.surfaces.stations import smooth_step
from gpu_epsi.wavefield.measures import evenly
from gpu_epsi.wavefield.wavelet import WATER_LEVEL

GATHERS, TRACES, MOST_ORDERS = 3, 24, 12
FAINT, LEVEL_PERIODS = 1e-3, 8.0  # what lies so far below the data's power over these periods counts as gone
STRENGTHS = np.geomspace(0.03, 0.7, 15)  # of the first order, over the data; a true one is about the floor's reflection
PHASES, DELAYS = np.arange(12) * np.pi / 6, np.linspace(-0.4, 0.4, 5)  # the second in dominant periods
VALLEYS, STEPS = 3, 5
SPREADS = (10.0, 1.0, 1.0, 0.3)  # by how much the scale, phase, delay and tilt of a trial may still be out
ECHO, ECHO_PERIODS = 0.05, (1.0, 7.0)  # and its taps before and after, where Lassos leave copies of the beds
# Falls in the mean logarithm of the power. The terms leave out ghosts and aliasing, and so a small one proves nothing.
DECISIVE, SLIGHT = 0.1, 0.06
BAND = (0.05, 0.25)  # of the peak amplitude: where the data are weaker, the series may diverge
NEAR = 0.15  # of the multiples' size: so small a change is left to the refinement, which has the true surface
SHORTER = 0.95  # unless it also shortens the wavelet so, and thus took out an echo, and did not fit one
DIFFERENT = 0.5  # of the multiples' size, between rival trials


class Found(NamedTuple):
    wavelet: np.ndarray | None  # at the inversion's lags; None if its own is nearly as good
    is_ambiguous: bool  # quite other multiples leave primaries that are about as sparse


def _orders(inversion: Inversion, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`[order, trace, time]` from the data themselves, on the host; and those traces' distances in stations."""
    square, backend, sampling = inversion.square, inversion.backend, inversion.traits.sampling
    columns, downgoing = square.best_columns(GATHERS + 2), inversion.convolution.downgoing
    columns = columns[1:-1] if len(columns) > GATHERS else columns
    cells = np.flatnonzero(square.known[:, columns])
    cells, spectra = cells[evenly(len(cells), TRACES)], inversion.traits.spectra(square, columns)
    source = sampling.spectrum_of(inversion.lags, inversion.wavelet)
    inverse = backend.upload(-source.conj() / (np.abs(source) ** 2 + (WATER_LEVEL * np.abs(source).max()) ** 2))
    terms, product = [square.cube.take(backend.index(columns), axis=2)], spectra.new_spectrum()
    with inversion.without_wavelet():
        for _ in range(count):
            downgoing.product.multiply(downgoing.field, spectra.forward(terms[-1], scale=inverse), product)
            terms.append(spectra.inverse(product))
    chosen = [time_last(backend, term.reshape(len(term), -1).take(backend.index(cells), axis=1)) for term in terms]
    return backend.download(backend.xp.stack(chosen)), square.offsets[:, columns].ravel()[cells]


class _Series:
    """A trial `z[frequency]` multiplies the inverse of the inversion's wavelet. Times are in samples."""

    def __init__(self, inversion: Inversion) -> None:
        square, sampling, period = inversion.square, inversion.traits.sampling, inversion.traits.period
        floor = float(square.floor.min()) / square.dt
        samples = min(sampling.samples, int((MOST_ORDERS + 2) * floor - period))
        terms, offsets = _orders(inversion, int(np.clip(samples / floor, 1, MOST_ORDERS)))
        self.padded = scipy.fft.next_fast_len(int(samples + 2 * sum(ECHO_PERIODS) * period), real=True)
        self.frequencies = np.arange(min(int(sampling.high * square.dt * self.padded), self.padded // 2)) / self.padded
        self._terms = scipy.fft.rfft(terms[..., :samples], self.padded)[..., : len(self.frequencies)]
        size = gaussian_filter1d(np.abs(self._terms[0]).mean(axis=0), self.padded / (16 * period))
        self._terms *= smooth_step((size / size.max() - BAND[0]) / (BAND[1] - BAND[0]))
        self._size = scipy.fft.next_fast_len(len(self.frequencies))  # the envelope needs no more samples
        time, self.period = np.arange(self._size) * self.padded / self._size, period
        slowness = np.sqrt((square.floor.max() / square.dt) ** 2 - floor**2) / np.abs(square.offsets).max()
        self._zone = (time > np.hypot(2 * floor, slowness * offsets[:, None]) - 1.5 * period) & (
            time < samples - period
        )
        self.periods = self._zone.sum(axis=1).max() * time[1] / period
        power = np.abs(scipy.fft.ifft(self._terms[0], self._size)) ** 2
        self._faint = (FAINT * gaussian_filter1d(power, LEVEL_PERIODS * period / time[1]) + 1e-9 * power.max())[
            self._zone
        ]

    def _analytic(self, spectra: np.ndarray) -> np.ndarray:
        """From `[..., trace, frequency]` to `[..., sample of the zone]`."""
        return np.asarray(scipy.fft.ifft(spectra, self._size)[..., self._zone])

    def _measure(self, primaries: np.ndarray) -> np.ndarray:
        return np.asarray(np.log(primaries.real**2 + primaries.imag**2 + self._faint).mean(axis=-1, dtype=float))

    def _sum(self, z: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        powers = weights * z ** np.arange(len(self._terms))[:, None]
        return np.asarray(np.einsum("nf,ntf->tf", powers.astype(self._terms.dtype), self._terms))

    def primaries(self, z: np.ndarray) -> np.ndarray:
        return self._analytic(self._sum(z))

    def measure(self, z: np.ndarray) -> float:
        """The mean logarithm of the primaries' envelope squared."""
        return float(self._measure(self.primaries(z)))

    def valleys(self, phases: np.ndarray, delays: np.ndarray) -> list[np.ndarray]:
        """The deepest on a grid. That of no multiples at all is not among them."""
        orders, ratio = np.arange(len(self._terms)), np.linalg.norm(self._terms[0]) / np.linalg.norm(self._terms[1])
        factors = ratio * STRENGTHS[:, None] * np.exp(1j * phases)
        shifts = np.exp(-2j * np.pi * delays[:, None] * (self.frequencies * self.period - 1))
        powers = (factors[..., None] ** orders).astype(self._terms.dtype)
        shifted = (self._terms * (shift ** orders[:, None, None]).astype(self._terms.dtype) for shift in shifts)
        grid = np.stack([self._measure(powers @ self._analytic(terms)) for terms in shifted])
        lowest = grid == minimum_filter(grid, 3, mode=["nearest", "nearest", "wrap"])
        cells = sorted(map(tuple, np.argwhere(lowest[:, 1:])), key=grid[:, 1:].__getitem__)
        return [shifts[delay] * factors[1:][strength, phase] for delay, strength, phase in cells[:VALLEYS]]

    def descend(self, start: np.ndarray, changes: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """Reweighted Gauss-Newton steps on `start (1 + x @ changes)`, where each x is expected within its spread."""
        x, orders = np.zeros(len(changes)), np.arange(len(self._terms))[:, None]
        for _ in range(STEPS):
            z = start * (1 + x @ changes)
            left, relative = self.primaries(z), (changes * start / z)[:, None].astype(self._terms.dtype)
            slopes = self._analytic(self._sum(z, orders) * relative)
            weighted = slopes.conj() * (float(self.periods) / len(left) / (np.abs(left) ** 2 + self._faint))
            normal = (weighted @ slopes.T).real + np.diag(spreads**-2)
            x -= np.linalg.solve(normal, (weighted @ left).real + x / spreads**2)
        return np.asarray(start * (1 + x @ changes))


def sparsest_wavelet(inversion: Inversion) -> Found:
    """Of a wavelet that was given, only the scale and the sign are tried."""
    if inversion.holds_wavelet or not inversion.wavelet.any():
        return Found(None, False)
    series, is_free = _Series(inversion), inversion.wavelet_shape is None
    if series.periods < 2:
        return Found(None, False)
    own, tilt = np.ones(len(series.frequencies), complex), series.frequencies * series.period - 1
    used = slice(None if is_free else 1)
    changes, spreads = np.array([own, 1j * own, 1j * tilt, tilt])[used], np.array(SPREADS)[used]
    starts = series.valleys(PHASES, DELAYS) if is_free else series.valleys(np.array([0, np.pi]), np.zeros(1))
    trials = sorted((series.descend(start, changes, spreads) for start in [own, *starts]), key=series.measure)
    best, data = trials[0], series.primaries(0 * own)
    removed = data - series.primaries(best)
    rivals = [
        series.measure(z)
        for z in [0 * own, *trials]
        if np.linalg.norm(data - series.primaries(z) - removed) > DIFFERENT * np.linalg.norm(removed)
    ]
    least = series.measure(best)
    is_ambiguous = min(rivals, default=np.inf) < least + SLIGHT and least < series.measure(0 * own) - SLIGHT / 2
    if is_free:
        before, after = (round(periods * series.period) for periods in ECHO_PERIODS)
        lags = np.arange(-before, after, max(1, int(0.5 / series.frequencies[-1])))
        changes = np.r_[changes, np.exp(-2j * np.pi * lags[:, None] * series.frequencies)]
        best = series.descend(best, changes, np.r_[spreads, np.full(len(lags), ECHO)])
    padded = 2 * (series.padded + len(inversion.lags))
    factor = np.interp(np.fft.rfftfreq(padded), series.frequencies, best)
    wavelet = np.fft.irfft(np.fft.rfft(inversion.wavelet, padded) / factor, padded)[: len(inversion.lags)]
    is_far = np.linalg.norm(data - series.primaries(own) - removed) > NEAR * np.linalg.norm(removed)
    is_shorter = _length(wavelet) < SHORTER * _length(inversion.wavelet)
    is_better = series.measure(best) < series.measure(own) - DECISIVE and (is_far or is_shorter)
    return Found(wavelet if is_better else None, is_ambiguous)


def _length(wavelet: np.ndarray) -> float:
    """About how many samples it fills."""
    return float(np.abs(wavelet).sum() ** 2 / (wavelet @ wavelet))


def restart_if_sparser(inversion: Inversion) -> bool:
    """Whether the search gave the inversion another wavelet."""
    wavelet, inversion.is_ambiguous = sparsest_wavelet(inversion)
    if wavelet is not None:
        inversion.restart_with(wavelet)
    return wavelet is not None
