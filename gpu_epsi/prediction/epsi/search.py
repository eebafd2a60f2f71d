"""A search among all scales, phases and delays of a wavelet, for the one that leaves the sparsest primaries.

Where a primary lies on a multiple, the Lassos settle on a wavelet that takes both. Only the later orders show that.
With the inverse wavelet times z, the primaries are a series in z (Verschuur, Berkhout and Wapenaar, 1992). So its terms
are made once, for a few traces, and a trial on the host costs no product.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter1d, minimum_filter

from gpu_epsi.operators.volumes import traces_at
from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.surfaces.stations import smooth_step
from gpu_epsi.wavefield.measures import evenly
from gpu_epsi.wavefield.wavelet import reciprocal

GATHERS, TRACES, MOST_ORDERS = 3, 16, 12
BAND = (0.05, 0.25)  # of the peak amplitude: where the data are weaker, the series may diverge
FAINT, LEVEL_PERIODS = 1e-3, 8.0  # what lies so far below the data's power over these periods counts as gone
STRENGTHS = np.geomspace(0.03, 0.7, 15)  # of the first order, over the data; a true one is about the floor's reflection
PHASES = np.arange(12) * np.pi / 6
DELAYS = np.linspace(-1.5, 1.5, 13)  # dominant periods: a wavelet can take a primary so far off for the multiple
VALLEYS, STEPS = 3, 5
SPREADS = (10.0, 1.0, 1.0, 0.3)  # by how much the scale, phase, delay and spectral tilt of a trial may still be out
ECHO, ECHO_PERIODS = 0.05, (1.0, 7.0)  # and its taps before and after, where Lassos leave copies of the beds
# Falls in the mean logarithm of the power. The terms leave out ghosts and aliasing, so a small one proves nothing.
DECISIVE = 0.1
NEAR = 0.15  # of the multiples' size: so small a change is left to the refinement, which has the true surface
SHORTER = 0.95  # unless it also shortens the wavelet so, and thus took out an echo, and did not fit one
RIVAL, STRONG = 0.5, 0.1  # a rival's multiples differ by so much; and one of the two has at least this strength


class Found(NamedTuple):
    wavelet: np.ndarray | None  # at the inversion's lags; None if its own is nearly as good
    is_far: bool  # from its own, whose response is then of no use
    is_ambiguous: bool  # quite other multiples, or none, leave primaries that are about as sparse


def _orders(inversion: Inversion, count: int, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """`[order, trace, time]` on the host, the first being the data; and those traces' offsets in stations."""
    square, backend, downgoing = inversion.square, inversion.backend, inversion.convolution.downgoing
    columns = square.best_columns(GATHERS)
    cells = np.flatnonzero(square.known[:, columns])
    cells, spectra = cells[evenly(len(cells), TRACES)], inversion.traits.spectra(square, columns)
    source = spectra.sampling.spectrum_of(inversion.lags, inversion.wavelet)
    inverse = backend.upload(-reciprocal(source))
    terms, product = [square.cube.take(backend.index(columns), axis=2)], spectra.new_spectrum()
    with inversion.without_wavelet():
        for _ in range(count):
            downgoing.product.multiply(downgoing.field, spectra.forward(terms[-1], scale=inverse), product)
            terms.append(spectra.inverse(product))
    traces = backend.download(backend.xp.stack([traces_at(backend, term[:samples], cells) for term in terms]))
    return traces, square.offsets[:, columns].ravel()[cells]


class _Series:
    """A trial `z[frequency]` multiplies the inverse wavelet, and its size is the first order's over the data's.

    Times are in samples.
    """

    def __init__(self, inversion: Inversion) -> None:
        square, sampling, self.period = inversion.square, inversion.traits.sampling, inversion.traits.period
        floor, period = float(square.floor.min()) / square.dt, self.period
        samples = min(sampling.samples, int((MOST_ORDERS + 2) * floor))
        terms, offsets = _orders(inversion, int(np.clip(samples / floor, 1, MOST_ORDERS)), samples)
        self._orders, self.strength = np.arange(len(terms)), float(np.linalg.norm(terms[1]) / np.linalg.norm(terms[0]))
        terms = (terms / (self.strength or 1.0) ** self._orders[:, None, None]).astype(terms.dtype)
        self.padded = scipy.fft.next_fast_len(int(samples + sum(ECHO_PERIODS) * period), real=True)
        spectra = scipy.fft.rfft(terms, self.padded)[..., : int(sampling.high * square.dt * self.padded) + 2]
        size = gaussian_filter1d(np.abs(spectra[0]).mean(axis=0), self.padded / (16 * period))
        band = smooth_step((size / size.max() - BAND[0]) / (BAND[1] - BAND[0]))
        self._terms = (spectra * band)[..., : np.flatnonzero(band)[-1] + 1]
        self.frequencies = np.arange(self._terms.shape[2]) / self.padded
        self._size = scipy.fft.next_fast_len(max(len(self.frequencies), 2))  # the envelope needs no more samples
        time = np.arange(self._size) * self.padded / self._size
        slowness = np.sqrt(max((square.floor.max() / square.dt) ** 2 - floor**2, 0)) / np.abs(square.offsets).max()
        start = np.hypot(2 * floor, slowness * offsets[:, None]) - 1.5 * period
        self._zone = (time > start) & (time < samples - period)
        self.periods = float(self._zone.sum(axis=1).max() * time[1] / period)
        power = np.abs(scipy.fft.ifft(self._terms[0], self._size)) ** 2
        level = gaussian_filter1d(power, LEVEL_PERIODS * period / time[1])
        self._faint = (FAINT * level + 1e-9 * power.max())[self._zone]

    def _analytic(self, spectra: np.ndarray) -> np.ndarray:
        """From `[..., trace, frequency]` to `[..., sample of the zone]`."""
        return np.asarray(scipy.fft.ifft(spectra, self._size)[..., self._zone])

    def _measure(self, primaries: np.ndarray) -> np.ndarray:
        means = np.log(primaries.real**2 + primaries.imag**2 + self._faint).mean(axis=-1, dtype=float)
        return np.asarray(np.nan_to_num(means, nan=np.inf))

    def _sum(self, z: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        powers = weights * np.vander(z, len(self._terms), increasing=True).T
        return np.asarray((powers.astype(self._terms.dtype)[:, None] * self._terms).sum(axis=0))

    def primaries(self, z: np.ndarray) -> np.ndarray:
        return self._analytic(self._sum(z))

    def measure(self, z: np.ndarray) -> float:
        """The mean logarithm of the primaries' envelope squared."""
        return float(self._measure(self.primaries(z)))

    def apart(self, first: np.ndarray, second: np.ndarray) -> float:
        """How far two trials' multiples differ, over the larger."""
        data, *both = map(self.primaries, (0 * first, first, second))
        return float(np.linalg.norm(both[0] - both[1]) / max(np.linalg.norm(data - own) for own in both))

    def valleys(self, phases: np.ndarray, delays: np.ndarray) -> list[np.ndarray]:
        """The deepest on a grid. That of no multiples at all is not among them."""
        factors, kind = STRENGTHS[:, None] * np.exp(1j * phases), self._terms.dtype
        shifts = np.exp(-2j * np.pi * delays[:, None] * (self.frequencies * self.period - 1))
        powers = (factors.reshape(-1, 1) ** self._orders).astype(kind)
        shifted = (self._terms * (shift ** self._orders[:, None, None]).astype(kind) for shift in shifts)
        grid = np.stack([self._measure(powers @ self._analytic(terms)).reshape(factors.shape) for terms in shifted])
        lowest = grid == minimum_filter(grid, 3, mode=["nearest", "nearest", "wrap"])
        cells = sorted(map(tuple, np.argwhere(lowest[:, 1:])), key=grid[:, 1:].__getitem__)
        return [shifts[delay] * factors[1:][strength, phase] for delay, strength, phase in cells[:VALLEYS]]

    def descend(self, start: np.ndarray, changes: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """Reweighted Gauss-Newton steps on `start (1 + x @ changes)`, where each x is expected within its spread."""
        x = np.zeros(len(changes))
        for _ in range(STEPS):
            z = start * (1 + x @ changes)
            left, relative = self.primaries(z), (changes * start / z)[:, None].astype(self._terms.dtype)
            slopes = self._analytic(self._sum(z, self._orders[:, None]) * relative)
            weighted = slopes.conj() * (self.periods / len(left) / (np.abs(left) ** 2 + self._faint))
            normal = (weighted @ slopes.T).real + np.diag(spreads**-2)
            if not np.isfinite(normal).all():
                break
            x -= np.linalg.lstsq(normal, (weighted @ left).real + x / spreads**2)[0]
        return np.asarray(start * (1 + x @ changes))

    def has_rival(self, trials: list[np.ndarray]) -> bool:
        best, *others = sorted([0 * trials[0], *trials], key=self.measure)
        middle = int(np.abs(self.frequencies * self.period - 1).argmin())
        return any(
            self.measure(z) < self.measure(best) + DECISIVE
            and max(abs(z[middle]), abs(best[middle])) > STRONG
            and self.apart(z, best) > RIVAL
            for z in others
        )


def _length(wavelet: np.ndarray) -> float:
    """About how many samples it fills."""
    return float(np.abs(wavelet).sum() ** 2 / (wavelet @ wavelet))


@np.errstate(all="ignore")  # the series of a trial that is far too strong overflows, and so loses
def sparsest_wavelet(inversion: Inversion) -> Found:
    """Of a wavelet whose shape is fixed, only the scale and the sign are tried."""
    if inversion.holds_wavelet or not inversion.wavelet.any():
        return Found(None, False, False)
    series, is_free = _Series(inversion), inversion.wavelet_shape is None
    if series.periods < 2 or not series.strength:
        return Found(None, False, False)
    one, tilt = np.ones(len(series.frequencies), complex), series.frequencies * series.period - 1
    own, used = series.strength * one, slice(None if is_free else 1)
    changes, spreads = np.array([one, 1j * one, 1j * tilt, tilt])[used], np.array(SPREADS)[used]
    starts = series.valleys(PHASES, DELAYS) if is_free else series.valleys(np.array([0, np.pi]), np.zeros(1))
    trials = [series.descend(start, changes, spreads) for start in [own, *starts]]
    best, is_ambiguous = min(trials, key=series.measure), series.has_rival(trials)
    is_far = not series.apart(own, best) < NEAR
    if is_free:
        before, after = (round(periods * series.period) for periods in ECHO_PERIODS)
        lags = np.arange(-before, after, max(1, int(0.5 * series.padded / len(one))))
        changes = np.r_[changes, np.exp(-2j * np.pi * lags[:, None] * series.frequencies)]
        best = series.descend(best, changes, np.r_[spreads, np.full(len(lags), ECHO)])
    padded = 2 * (series.padded + len(inversion.lags))
    factor = np.interp(np.fft.rfftfreq(padded), series.frequencies, best) / series.strength
    wavelet = np.fft.irfft(np.fft.rfft(inversion.wavelet, padded) / factor, padded)[: len(inversion.lags)]
    is_shorter = _length(wavelet) < SHORTER * _length(inversion.wavelet)
    is_better = series.measure(best) < series.measure(own) - DECISIVE and (is_far or is_shorter)
    inversion.logbook.overlaps |= is_better and is_far
    return Found(wavelet if is_better else None, is_far, is_ambiguous)
