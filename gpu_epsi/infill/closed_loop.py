"""The near gap by a closed loop.

Moveout cannot turn a post-critical reflection into a pre-critical one. But the recorded multiples did bounce inside
the gap, so they are fitted, as EPSI does, by D = S ghosts R / (1 + R) and the direct wave. R has few unknowns: the sea
floor's time, velocities and density, and sparse flat beds. Gauss-Newton steps fit them on the host, with the
wavelet, the tow depths, the water's velocity and any error of the offsets.
"""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import huber

from gpu_epsi.infill.near_traces import DEPTH, NearTraces, State
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.layered import LayeredEarth, Surface
from gpu_epsi.wavefield.water import Water

WAVELET = (0.04, 0.65)  # s before and after time zero; the bubble rides on the guided waves, and rings that long
RINGING = 0.25  # s in which its taps are expected to fall by e
INTERVALS = 6  # of constant velocity
ITERATIONS, SETTLED = 20, 0.99  # the fit ends once two steps shrink its residual by less; one alone may stall
HOPELESS = {2: 0.8, 4: 0.5}  # residuals after so many steps; a hard elastic floor has 0.7 and 0.45 by then
FLOOR_VELOCITIES = (1570, 1660, 1760, 1900, 2200)  # tried at the start
GRADIENT = 700.0  # m/s in a second
TYPICAL_TOW, TYPICAL_SHEAR, TYPICAL_DENSITY = (6.5, 7.5), 300.0, 1.85
TOW = [Surface._fields.index(name) for name in ("source_depth", "receiver_depth")]
# In very shallow water a slow wave runs along a hard floor, and steps cannot move it by a whole cycle. So a fit with
# a residual in this range tries shear velocities that differ by these factors, for so many steps.
DOUBTFUL, SHEAR_JUMPS, TRIAL_STEPS = (0.15, 0.45), (1.2, 1 / 1.2), 3
FIRST_DAMPING = 1e-3
HELD_TOW = 3  # steps; until the beds are in place, the ghosts and the wavelet would only trade their scales
WATER_SPREAD, OFFSET_SPREAD = 15.0, 4.0  # m/s and m, by which the stated ones may be out
REFLECTIVITY = 0.012  # the scale of Laplace's prior
CORRELATED = 12.0  # samples of the misfit that count as one
LOWEST = Surface(0.005, 1450, 50, 1.1, 0.5, 0.5, 0, 1380, -np.inf)


class ClosedLoop(NamedTuple):
    earth: LayeredEarth
    residual: float  # relative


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


def _start(near: NearTraces, gather: Gathers, water: Water, band: Band, tow: tuple[float, float]) -> LayeredEarth:
    """A floor without beds, with the velocity and the wavelet that fit best."""
    floor, step = float(water.floor[0]), gather.dt * max(1, int(0.42 / (band.top * gather.dt)))
    beds = int(min(DEPTH * band.period, near.end - floor) / step)
    lead, tail = (round(min(time, near.end) / step) for time in WAVELET)
    edges = np.unique(np.round(beds * np.linspace(0, 1, INTERVALS + 1) ** 1.5).astype(int))
    trials = []
    for velocity in FLOOR_VELOCITIES:
        surface = Surface(floor, velocity, TYPICAL_SHEAR, TYPICAL_DENSITY, *tow, gather.spacing, water.velocity, 0.0)
        velocities = velocity + 50 + GRADIENT * step * edges[:-1]
        earth = LayeredEarth(surface, step, edges, velocities, np.zeros(beds), np.zeros(lead + tail), -lead)
        rows = near.wavelet_rows(earth, near.response(earth, 0.0)[0])
        normal = (rows @ rows.T).astype(float)
        cross, damping = rows @ near.data, 1e-4 * normal.trace() / len(rows) + 1e-300
        wavelet = np.linalg.solve(normal + damping * np.eye(len(rows)), cross)
        spread = np.abs(wavelet).max() * np.exp(-np.abs(np.arange(-lead, tail)) * step / RINGING) + 1e-30
        variance = CORRELATED * np.mean((near.data - wavelet @ rows) ** 2)
        wavelet = np.linalg.solve(normal + np.diag(damping + variance / spread**2), cross)
        trials.append((float(np.linalg.norm(near.data - wavelet @ rows)), replace(earth, wavelet=wavelet)))
    return min(trials, key=lambda trial: trial[0])[1]


class _Fit:
    """Gauss-Newton steps from one start. `known` says which of the tow depths were stated."""

    def __init__(self, near: NearTraces, earth: LayeredEarth, known: tuple[float, float]) -> None:
        self._near, self.state, self._damping = near, near.state(earth), FIRST_DAMPING
        self.residuals = [float(np.linalg.norm(self.state.residual))]
        smooth, beds = len(earth.surface) + len(earth.velocities), len(earth.reflectivity)
        self._sparse = slice(smooth, smooth + beds)
        lags = earth.step * (earth.first_lag + np.arange(len(earth.wavelet)))
        self._expected = np.r_[_unknowns(earth)[:smooth], np.zeros(beds + len(lags))]
        self._spread = np.r_[
            [0.004, 150, 300, 0.3, *(0.3 if depth else 2.5 for depth in known), 0.3 * earth.surface.group],
            [WATER_SPREAD, OFFSET_SPREAD],
            150 + 600 * earth.step * earth.edges[:-1],
            np.full(beds, REFLECTIVITY),
            (np.abs(earth.wavelet).max() + 1e-30) * np.exp(-np.abs(lags) / RINGING),
        ]

    def _strayed(self, state: State) -> np.ndarray:
        return np.asarray((_unknowns(state.earth) - self._expected) / self._spread)

    @property
    def _knee(self) -> float:
        """Below this, the beds' prior is a parabola. The cost must round off its kink as the step does."""
        return 1 if len(self.residuals) < 3 else 0.15

    def _cost(self, state: State, variance: float) -> float:
        strayed = self._strayed(state)
        beds = strayed[self._sparse]
        prior = strayed @ strayed - beds @ beds + 2 * huber(self._knee, beds).sum() / self._knee
        return float(state.residual @ state.residual + variance * prior)

    def step(self) -> None:
        state, spread, taken = self.state, self._spread, len(self.residuals) - 1
        variance, strayed = CORRELATED * float(np.mean(state.residual**2)) + 1e-12, self._strayed(state)
        jacobian = self._near.jacobian(state)
        jacobian *= spread[:, None].astype(np.float32)
        normal, precision = (jacobian @ jacobian.T).astype(float), np.full(len(spread), variance)
        precision[self._sparse] /= np.maximum(np.abs(strayed[self._sparse]), self._knee)
        if taken < HELD_TOW:
            precision[TOW] += 1e3 * np.diag(normal)[TOW]
        gradient = jacobian @ state.residual.astype(np.float32) - precision * strayed
        for _ in range(4):
            system = normal + np.diag(precision + (self._damping + 1e-5) * np.diag(normal))
            change = spread * cho_solve(cho_factor(system.T, overwrite_a=True), gradient)
            trial = self._near.state(_earth_of(_unknowns(state.earth) + change, state.earth))
            better = self._cost(trial, variance) < self._cost(state, variance)
            self._damping *= 0.25 if better else 6
            if better:
                self.state = trial
                break
        self.residuals.append(float(np.linalg.norm(self.state.residual)))

    def with_shear_times(self, factor: float) -> "_Fit":
        other, earth = copy(self), self.state.earth
        other.state = self._near.state(
            replace(earth, surface=earth.surface._replace(shear=factor * earth.surface.shear))
        )
        other.residuals, other._damping = [*self.residuals], FIRST_DAMPING
        for _ in range(TRIAL_STEPS):
            other.step()
        return other

    def finished(self) -> "_Fit":
        while not self.is_over():
            self.step()
        return self

    def is_over(self) -> bool:
        *earlier, last = self.residuals
        settled = len(earlier) > 5 and last > SETTLED * earlier[-2]
        return settled or len(earlier) >= ITERATIONS or last > HOPELESS.get(len(earlier), 1)


def close_the_loop(gather: Gathers, water: Water, band: Band, tow: tuple[float, float]) -> ClosedLoop:
    """For one gather. `tow` holds the depths of the gun and the streamer, or zero for one that is not known."""
    near = NearTraces(gather, float(water.floor[0]), water.velocity, band)
    fit = _Fit(near, _start(near, gather, water, band, (tow[0] or TYPICAL_TOW[0], tow[1] or TYPICAL_TOW[1])), tow)
    if DOUBTFUL[0] < fit.finished().residuals[-1] < DOUBTFUL[1]:
        jumps = (fit.with_shear_times(factor) for factor in SHEAR_JUMPS)
        fit = next((other.finished() for other in jumps if other.residuals[-1] < fit.residuals[-1]), fit)
    return ClosedLoop(fit.state.earth, fit.residuals[-1])
