"""The near gap by a closed loop.

Moveout cannot turn a post-critical reflection into a pre-critical one. But the recorded multiples did bounce inside
the gap, so they are fitted, as EPSI does, by D = S ghosts R / (1 + R) and the direct wave. R has few unknowns: the sea
floor's time, velocities and density, and sparse flat beds. Gauss-Newton steps fit them with the wavelet, on the host.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import gaussian_filter

from gpu_epsi.backends import elementary
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.operators.plane_waves import GUIDED_DAMPING, DampedFourier, PlaneWaves
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.layered import LayeredEarth, Surface, Waves
from gpu_epsi.wavefield.water import Water

SPAN, TRACES = 300.0, 14  # m of offsets beyond the gap, and how many of their traces are fitted
DEPTH = 38.0  # dominant periods below the floor
WAVELET = (0.04, 0.65)  # s before and after time zero; the bubble rides on the guided waves, and rings that long
INTERVALS = 6  # of constant velocity
ITERATIONS, SETTLED = 15, 0.955  # the fit ends once two steps shrink its residual by less; one alone may stall
HOPELESS = 0.72  # a residual after two steps; fits that succeed have 0.65 or less by then, and others 0.8 or more
FLOOR_VELOCITIES = (1570, 1660, 1760, 1900, 2200)  # tried at the start
GRADIENT = 700.0  # m/s in a second
TYPICAL_TOW, TYPICAL_SHEAR, TYPICAL_DENSITY = (6.5, 7.5), 300.0, 1.85
TOW = [Surface._fields.index(name) for name in ("source_depth", "receiver_depth")]
HELD_TOW = 3  # steps; until the beds are in place, the ghosts and the wavelet would only trade their scales
REFLECTIVITY = 0.012  # the scale of Laplace's prior
CORRELATED = 12.0  # samples of the misfit that count as one
NUDGE = Surface(5e-5, 1, 5, 0.005, 0.03, 0.03, 0.1)  # for derivatives by differences
LOWEST = Surface(0.005, 1450, 50, 1.1, 0.5, 0.5, 0)


class ClosedLoop(NamedTuple):
    earth: LayeredEarth
    residual: float  # relative


class _State(NamedTuple):
    earth: LayeredEarth
    delays: np.ndarray  # [bed, wavenumber, frequency]: down to each bed and back
    rates: list[np.ndarray]
    beds: np.ndarray  # their response; then its sums weighted by the steps spent in each interval
    response: np.ndarray  # [offset, frequency], for a source of one
    sensitivity: np.ndarray  # of its plane waves to the beds' response
    residual: np.ndarray


class _NearTraces:
    """The forward model of a few traces, with its derivatives."""

    def __init__(self, gather: Gathers, floor: float, velocity: float, band: Band) -> None:
        distance = np.abs(gather.offsets)
        near = np.flatnonzero(gather.live[0])
        near = near[np.argsort(distance[near])]
        near = near[: max(6, np.searchsorted(distance[near], distance[near[0]] + SPAN))]
        near = near[np.unique(np.round(np.linspace(0, 1, TRACES) ** 1.3 * (len(near) - 1)).astype(int))]
        self.offsets, self._velocity = distance[near], velocity
        arrival = np.hypot(floor, self.offsets / velocity)[:, None]
        time = gather.time[: int((arrival[0, 0] + DEPTH * band.period) / gather.dt)]
        self.end, host = time[-1], host_backend()
        data = gather.backend.download(gather.traces[0, :, : len(time)][gather.backend.index(near)]).astype(float)
        level = gaussian_filter(data**2, (1, 2 * band.period / gather.dt))
        level = np.where(time < arrival, np.maximum(level, 0.02 * level.max(axis=1, keepdims=True)), level)
        weight = np.clip((time[-1] - time) / (1.5 * band.period), 0, 1) / np.sqrt(level + 1e-5 * level.max() + 1e-60)
        self._weight = (weight / (np.linalg.norm(weight * data) or 1)).astype(np.float32)
        self.data = (self._weight * data).ravel()
        self.fourier = DampedFourier(host, len(time), gather.dt, band.top, damping=GUIDED_DAMPING)
        highest = (2 * np.pi * band.top + 2 / floor) / velocity
        plane = PlaneWaves(host, self.offsets[-1] + 2300 * time[-1], highest, point_source=True)
        self._rings = plane.synthesis(self.offsets)
        self._waves = Waves.of(host, self.fourier.laplace, plane.wavenumbers, velocity)

    def _at_offsets(self, waves: np.ndarray) -> np.ndarray:
        return np.asarray(self._rings @ np.ascontiguousarray(waves, np.complex64).view(np.float32)).view(np.complex64)

    def _rows(self, spectra: np.ndarray) -> np.ndarray:
        return np.asarray(self.fourier.inverse(spectra.astype(np.complex64)) * self._weight).reshape(len(spectra), -1)

    def response(self, earth: LayeredEarth, beds: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        waves, surface = self._waves, earth.surface
        floor, ghosts = waves.reflection(surface), waves.ghosts(surface)
        delay = elementary.exp(np, -surface.floor * self._velocity * waves.water)
        whole = delay * (floor + beds) / (1 + floor * beds)
        recorded = self._at_offsets(ghosts * whole / (1 + whole)) + earth.direct_wave(
            self.fourier.laplace, self.offsets
        )
        return recorded, ghosts * delay * (1 - floor * floor) / ((1 + floor * beds) * (1 + whole)) ** 2

    def wavelet_rows(self, earth: LayeredEarth, response: np.ndarray) -> np.ndarray:
        """Each tap's row is the same traces, shifted."""
        fourier, (count, samples) = self.fourier, self._weight.shape
        lags = np.round(earth.step / fourier.dt * (earth.first_lag + np.arange(len(earth.wavelet)))).astype(int)
        damped = scipy.fft.irfft(response * fourier.fade, fourier.padded).astype(np.float32)
        shifted = damped[:, (np.arange(samples) - lags[:, None]) % fourier.padded].swapaxes(0, 1)
        growth = np.exp(fourier.laplace[0].real * fourier.dt * (np.arange(samples) - lags[:, None])).astype(np.float32)
        return np.asarray(shifted * growth[:, None] * self._weight).reshape(len(lags), count * samples)

    def state(self, earth: LayeredEarth) -> _State:
        rates = [self._waves.rate(velocity) for velocity in earth.velocities.tolist()]
        delays, above = np.empty((len(earth.reflectivity), *rates[0].shape), np.complex64), np.complex64(1)
        for rate, top, bottom in zip(rates, earth.edges, earth.edges[1:]):
            through = elementary.exp(np, -np.float32(earth.step) * rate)
            for bed in range(top, bottom):
                above = np.multiply(above, through, out=delays[bed])
                if bed % 8 == 0:  # waves that die out would become subnormal numbers, which are slow
                    above *= np.abs(above) > 1e-8
        spent = np.clip(np.arange(1, len(delays) + 1) - earth.edges[:-1, None], 0, np.diff(earth.edges)[:, None])
        sums = (np.vstack([np.ones(len(delays)), spent]) * earth.reflectivity).astype(np.float32)
        beds = (sums @ delays.reshape(len(delays), -1).view(np.float32)).view(np.complex64).reshape(-1, *rates[0].shape)
        response, sensitivity = self.response(earth, beds[0])
        predicted = self._rows((response * earth.source(self.fourier.laplace))[None])[0]
        return _State(earth, delays, rates, beds, response, sensitivity, self.data - predicted)

    def jacobian(self, state: _State) -> np.ndarray:
        """A row for each unknown, in the order of `_unknowns`."""
        earth, source = state.earth, state.earth.source(self.fourier.laplace)
        sensitivity = (state.sensitivity * source).astype(np.complex64)
        columns = []
        for name, nudge in NUDGE._asdict().items():
            nudged = earth.surface._replace(**{name: getattr(earth.surface, name) + nudge})
            columns.append(
                (self.response(replace(earth, surface=nudged), state.beds[0])[0] - state.response) * source / nudge
            )
        for velocity, rate, spent in zip(earth.velocities.tolist(), state.rates, state.beds[1:]):
            columns.append(
                self._at_offsets(sensitivity * spent * (-earth.step * velocity * self._waves.wavenumber**2 / rate))
            )
        columns += [self._at_offsets(sensitivity * delay) for delay in state.delays]
        rows = self._rows(np.array(columns, np.complex64))
        return np.concatenate([rows, self.wavelet_rows(earth, state.response)])


def _unknowns(earth: LayeredEarth) -> np.ndarray:
    return np.concatenate([earth.surface, earth.velocities, earth.reflectivity, earth.wavelet])


def _earth_of(unknowns: np.ndarray, like: LayeredEarth) -> LayeredEarth:
    sizes = np.cumsum([len(like.surface), len(like.velocities), len(like.reflectivity)])
    surface, velocities, reflectivity, wavelet = np.split(unknowns, sizes)
    return replace(
        like,
        surface=Surface(*np.maximum(surface, LOWEST).tolist()),
        velocities=velocities.clip(LOWEST.velocity, 5000),
        reflectivity=reflectivity,
        wavelet=wavelet,
    )


def _start(near: _NearTraces, gather: Gathers, water: Water, band: Band, tow: tuple[float, float]) -> LayeredEarth:
    """A floor without beds, with the velocity and the wavelet that fit best."""
    floor, step = float(water.floor[0]), gather.dt * max(1, int(0.42 / (band.top * gather.dt)))
    beds, (lead, tail) = int(min(DEPTH * band.period, near.end - floor) / step), (round(t / step) for t in WAVELET)
    edges = np.unique(np.round(beds * np.linspace(0, 1, INTERVALS + 1) ** 1.5).astype(int))
    trials = []
    for velocity in FLOOR_VELOCITIES:
        surface = Surface(floor, velocity, TYPICAL_SHEAR, TYPICAL_DENSITY, *tow, gather.spacing)
        velocities = velocity + 50 + GRADIENT * step * edges[:-1]
        earth = LayeredEarth(
            surface, water.velocity, step, edges, velocities, np.zeros(beds), np.zeros(lead + tail), -lead
        )
        rows = near.wavelet_rows(earth, near.response(earth, 0.0)[0])
        normal = (rows @ rows.T).astype(float)
        wavelet = np.linalg.solve(
            normal + (1e-4 * normal.trace() / len(rows) + 1e-300) * np.eye(len(rows)), rows @ near.data
        )
        trials.append((float(np.linalg.norm(near.data - wavelet @ rows)), replace(earth, wavelet=wavelet)))
    return min(trials, key=lambda trial: trial[0])[1]


class _Fit:
    """Gauss-Newton steps from one start. `known` says which of the tow depths were stated."""

    def __init__(self, near: _NearTraces, earth: LayeredEarth, known: tuple[float, float]) -> None:
        self._near, self.state, self._damping = near, near.state(earth), 1e-3
        self.residuals = [float(np.linalg.norm(self.state.residual))]
        smooth, beds = len(earth.surface) + len(earth.velocities), len(earth.reflectivity)
        self._sparse = slice(smooth, smooth + beds)
        lags = earth.step * (earth.first_lag + np.arange(len(earth.wavelet)))
        self._expected = np.r_[_unknowns(earth)[:smooth], np.zeros(beds + len(lags))]
        self._spread = np.r_[
            [0.004, 150, 300, 0.3, *(0.3 if depth else 2.5 for depth in known), 0.3 * earth.surface.group],
            150 + 600 * earth.step * earth.edges[:-1],
            np.full(beds, REFLECTIVITY),
            (np.abs(earth.wavelet).max() + 1e-30) * np.exp(-np.abs(lags) / 0.15),
        ]

    def _strayed(self, state: _State) -> np.ndarray:
        return np.asarray((_unknowns(state.earth) - self._expected) / self._spread)

    def _cost(self, state: _State, variance: float) -> float:
        strayed = self._strayed(state)
        beds = strayed[self._sparse]
        return float(
            state.residual @ state.residual + variance * (strayed @ strayed - beds @ beds + 2 * np.abs(beds).sum())
        )

    def step(self) -> None:
        state, spread, taken = self.state, self._spread, len(self.residuals) - 1
        variance, strayed = CORRELATED * float(np.mean(state.residual**2)) + 1e-12, self._strayed(state)
        jacobian = self._near.jacobian(state) * spread[:, None].astype(np.float32)
        normal, precision = (jacobian @ jacobian.T).astype(float), np.full(len(spread), variance)
        precision[self._sparse] /= np.maximum(np.abs(strayed[self._sparse]), 1 if taken < 2 else 0.15)
        if taken < HELD_TOW:
            precision[TOW] += 1e3 * np.diag(normal)[TOW]
        gradient = jacobian @ state.residual.astype(np.float32) - precision * strayed
        for _ in range(4):
            system = normal + np.diag(precision + (self._damping + 1e-5) * np.diag(normal))
            change = spread * cho_solve(cho_factor(system), gradient)
            trial = self._near.state(_earth_of(_unknowns(state.earth) + change, state.earth))
            better = self._cost(trial, variance) < self._cost(state, variance)
            self._damping *= 0.25 if better else 6
            if better:
                self.state = trial
                break
        self.residuals.append(float(np.linalg.norm(self.state.residual)))

    def is_over(self) -> bool:
        *earlier, last = self.residuals
        settled = len(earlier) > 5 and last > SETTLED * earlier[-2]
        return settled or len(earlier) >= ITERATIONS or (len(earlier) > 1 and last > HOPELESS)


def close_the_loop(gather: Gathers, water: Water, band: Band, tow: tuple[float, float]) -> ClosedLoop:
    """For one gather. `tow` holds the depths of the gun and the streamer, or zero for one that is not known."""
    near = _NearTraces(gather, float(water.floor[0]), water.velocity, band)
    fit = _Fit(near, _start(near, gather, water, band, (tow[0] or TYPICAL_TOW[0], tow[1] or TYPICAL_TOW[1])), tow)
    while not fit.is_over():
        fit.step()
    return ClosedLoop(fit.state.earth, fit.residuals[-1])
