"""The layered inversion: a flat earth and a source that explain the traces beside the near gap.

Moveout cannot turn a post-critical reflection into a pre-critical one. But the recorded multiples did bounce inside
the gap, so they are fitted, as EPSI does, by D = S ghosts R / (1 + R) and the direct wave. R has few unknowns: the sea
floor's time, velocities and density, and sparse flat beds. Gauss-Newton steps fit them on the host, with the
wavelet, the tow depths, the water's velocity and any error of the offsets.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import huber

from gpu_epsi.prediction.near_traces import DEPTH, SPAN, NearTraces, Trial, in_metres_and_seconds
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.layered import LayeredEarth, Shallow
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.state import State

DEEPEST = 25.0  # dominant periods of floor time; beyond it the fit holds no multiple, and the gap only steep waves
FEWEST_PERIODS, FEWEST_CHANNELS = 30.0, 12  # of record below the floor
ALIKE = 0.6  # a likeness to the gather half a span away
LARGEST_RESIDUAL = 0.5
WAVELET = (
    1.7,
    27.0,
)  # dominant periods before and after time zero; the bubble rides on the guided waves, and rings that long
RINGING = 10.5  # dominant periods in which its taps are expected to fall by e
INTERVALS = 6  # of constant velocity
ITERATIONS, SETTLED = 20, 0.99  # the fit ends once two steps shrink its residual by less; one alone may stall
HOPE = 6  # steps: it is given up once so many more, at the pace of the last two, would leave too large a residual
FLOOR_VELOCITIES = (1570, 1660, 1760, 1900, 2200)  # tried at the start
VELOCITY_GRADIENT = 17.0  # m/s in a dominant period
TYPICAL_TOW = (0.18, 0.21)  # dominant wavelengths: crews tow where the ghosts strengthen their band
TYPICAL_SHEAR, TYPICAL_DENSITY = 300.0, 1.85
TOW = [Shallow._fields.index(name) for name in ("source_depth", "receiver_depth")]
# In very shallow water a slow wave runs along a hard floor, and steps cannot move it by a whole cycle. So a fit with
# a residual in this range tries shear velocities that differ by these factors, for so many steps.
DOUBTFUL, SHEAR_JUMPS, TRIAL_STEPS = (0.15, 0.45), (1.2, 1 / 1.2), 3
FIRST_DAMPING = 1e-3
HELD_TOW = 3  # steps; until the beds are in place, the ghosts and the wavelet would only trade their scales
# By how much each may be out, and its least value; times and lengths are in dominant periods and wavelengths.
SPREAD, STATED_TOW = Shallow(0.17, 150, 300, 0.3, 0.07, 0.07, 0.1, 15, 0.11), 0.008
REFLECTIVITY = 0.012  # the scale of Laplace's prior
CORRELATED = 12.0  # samples of the misfit that count as one
LOWEST = Shallow(0.2, 1450, 50, 1.1, 0.014, 0.014, 0, 1380, -np.inf)


def _unknowns(earth: LayeredEarth) -> np.ndarray:
    return np.concatenate([earth.shallow, earth.velocities, earth.reflectivity, earth.wavelet])


def _earth_of(unknowns: np.ndarray, like: LayeredEarth, lowest: Shallow) -> LayeredEarth:
    sizes = np.cumsum([len(like.shallow), len(like.velocities), len(like.reflectivity)])
    shallow, velocities, reflectivity, wavelet = np.split(unknowns, sizes)
    return replace(
        like,
        shallow=Shallow(*np.maximum(shallow, lowest).tolist()),
        velocities=velocities.clip(LOWEST.velocity, 5000),
        reflectivity=reflectivity,
        wavelet=wavelet,
    )


def _start(near: NearTraces, gather: Gathers, scene: Scene) -> LayeredEarth:
    """A floor without beds, with the velocity and the wavelet that fit best."""
    floor, period = float(scene.under_shots(gather)[0]), scene.period
    step = gather.dt * int(scene.passband.lags(1, 1, gather.dt)[0])
    tow = [depth or typical * scene.wavelength for depth, typical in zip(scene.tow, TYPICAL_TOW)]
    beds = int(min(DEPTH * period, near.end - floor) / step)
    lead, tail = (round(min(periods * period, near.end) / step) for periods in WAVELET)
    edges = np.unique(np.round(beds * np.linspace(0, 1, INTERVALS + 1) ** 1.5).astype(int))
    trials = []
    for velocity in FLOOR_VELOCITIES:
        shallow = Shallow(
            floor, velocity, TYPICAL_SHEAR, TYPICAL_DENSITY, tow[0], tow[1], gather.spacing, scene.velocity, 0.0
        )
        velocities = velocity + 50 + VELOCITY_GRADIENT * step / period * edges[:-1]
        earth = LayeredEarth(shallow, step, edges, velocities, np.zeros(beds), np.zeros(lead + tail), -lead, floor)
        rows = near.wavelet_rows(earth, near.response(earth, 0.0)[0])
        normal = (rows @ rows.T).astype(float)
        cross, damping = rows @ near.data, 1e-4 * normal.trace() / len(rows) + 1e-300
        wavelet = np.linalg.solve(normal + damping * np.eye(len(rows)), cross)
        spread = np.abs(wavelet).max() * np.exp(-np.abs(np.arange(-lead, tail)) * step / (RINGING * period)) + 1e-30
        variance = CORRELATED * np.mean((near.data - wavelet @ rows) ** 2)
        wavelet = np.linalg.solve(normal + np.diag(damping + variance / spread**2), cross)
        trials.append((float(np.linalg.norm(near.data - wavelet @ rows)), replace(earth, wavelet=wavelet)))
    return min(trials, key=lambda trial: trial[0])[1]


class _Fit:
    """Gauss-Newton steps from one start."""

    def __init__(self, near: NearTraces, earth: LayeredEarth, scene: Scene) -> None:
        self._near, self.trial, self._damping = near, near.trial(earth), FIRST_DAMPING
        self.residuals = [float(np.linalg.norm(self.trial.residual))]
        smooth, beds = len(earth.shallow) + len(earth.velocities), len(earth.reflectivity)
        self._sparse = slice(smooth, smooth + beds)
        lags = earth.step * (earth.first_lag + np.arange(len(earth.wavelet)))
        self._expected = np.r_[_unknowns(earth)[:smooth], np.zeros(beds + len(lags))]
        self._lowest = in_metres_and_seconds(LOWEST, scene)
        stated = {name: STATED_TOW for name, depth in zip(("source_depth", "receiver_depth"), scene.tow) if depth}
        self._spread = np.r_[
            in_metres_and_seconds(SPREAD._replace(**stated), scene),
            SPREAD.velocity + VELOCITY_GRADIENT * earth.step / scene.period * earth.edges[:-1],
            np.full(beds, REFLECTIVITY),
            (np.abs(earth.wavelet).max() + 1e-30) * np.exp(-np.abs(lags) / (RINGING * scene.period)),
        ]

    def _strayed(self, trial: Trial) -> np.ndarray:
        return np.asarray((_unknowns(trial.earth) - self._expected) / self._spread)

    @property
    def _knee(self) -> float:
        """Below this, the beds' prior is a parabola. The cost must round off its kink as the step does."""
        return 1 if len(self.residuals) < 3 else 0.15

    def _cost(self, trial: Trial, variance: float) -> float:
        strayed = self._strayed(trial)
        beds = strayed[self._sparse]
        prior = strayed @ strayed - beds @ beds + 2 * huber(self._knee, beds).sum() / self._knee
        return float(trial.residual @ trial.residual + variance * prior)

    def step(self) -> None:
        trial, spread, taken = self.trial, self._spread, len(self.residuals) - 1
        variance, strayed = CORRELATED * float(np.mean(trial.residual**2)) + 1e-12, self._strayed(trial)
        jacobian = self._near.jacobian(trial)
        jacobian *= spread[:, None].astype(jacobian.dtype)
        normal, precision = (jacobian @ jacobian.T).astype(float), np.full(len(spread), variance)
        precision[self._sparse] /= np.maximum(np.abs(strayed[self._sparse]), self._knee)
        if taken < HELD_TOW:
            precision[TOW] += 1e3 * np.diag(normal)[TOW]
        gradient = jacobian @ trial.residual.astype(jacobian.dtype) - precision * strayed
        for _ in range(4):
            system = normal + np.diag(precision + (self._damping + 1e-5) * np.diag(normal))
            change = spread * cho_solve(cho_factor(system.T, overwrite_a=True), gradient)
            attempt = self._near.trial(_earth_of(_unknowns(trial.earth) + change, trial.earth, self._lowest))
            better = self._cost(attempt, variance) < self._cost(trial, variance)
            self._damping *= 0.25 if better else 6
            if better:
                self.trial = attempt
                break
        self.residuals.append(float(np.linalg.norm(self.trial.residual)))

    def with_shear_times(self, factor: float) -> "_Fit":
        other, earth = copy(self), self.trial.earth
        other.trial = self._near.trial(
            replace(earth, shallow=earth.shallow._replace(shear=factor * earth.shallow.shear))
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
        if len(earlier) < 2:
            return False
        pace = min(last / (earlier[-2] or 1.0), 1.0)
        is_hopeless = last * pace ** (HOPE / 2) > LARGEST_RESIDUAL
        return is_hopeless or len(earlier) >= ITERATIONS or (len(earlier) > 5 and pace > SETTLED)


def _fitted(gather: Gathers, scene: Scene) -> tuple[LayeredEarth, float]:
    """With its relative residual."""
    near = NearTraces(gather, scene)
    fit = _Fit(near, _start(near, gather, scene), scene)
    if DOUBTFUL[0] < fit.finished().residuals[-1] < DOUBTFUL[1]:
        jumps = (fit.with_shear_times(factor) for factor in SHEAR_JUMPS)
        fit = next((other.finished() for other in jumps if other.residuals[-1] < fit.residuals[-1]), fit)
    return fit.trial.earth, fit.residuals[-1]


def _has_bounces_in_its_gap(gather: Gathers, scene: Scene) -> bool:
    floor, nearest = float(scene.under_shots(gather)[0]), float(gather.distances[gather.exists].min())
    lasts = gather.time[-1] > np.hypot(floor, nearest / scene.velocity) + FEWEST_PERIODS * scene.period
    return bool(
        gather.live.sum() >= FEWEST_CHANNELS
        and nearest >= 0.9 * gather.spacing
        and floor < DEEPEST * scene.period
        and lasts
    )


def updates(state: State, job: Job) -> Iterator[State]:
    """With the earth of the middle gather, if that is locally flat and the fit explains it."""
    scene, line = state.surface.scene, state.surface.wanted.by_subline()[0]
    middle = int(line.fullest(1)[0])
    gather = line.select(slice(middle, middle + 1))
    is_free = job.settings.gaps == "auto" and not job.settings.hold_wavelet  # it would fit a wavelet of its own
    if not is_free or not scene.point_source or not _has_bounces_in_its_gap(gather, scene):
        return
    other = int(np.abs(np.abs(line.positions - line.positions[middle]) - SPAN * scene.wavelength / 2).argmin())
    if other == middle or scene.likeness(scene.nearest_part(line.select(np.unique([middle, other])))) > ALIKE:
        earth, residual = _fitted(gather, scene)
        if residual < LARGEST_RESIDUAL:
            yield replace(state, earth=earth)
