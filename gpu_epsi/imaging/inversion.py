"""Sparse least-squares migration with the multiples as an areal source: u = J(w s - u) dm.

Tu, Aravkin, van Leeuwen, Lin and Herrmann (2016), Source estimation with surface-related multiples.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from gpu_epsi.backends.interface import Backend
from gpu_epsi.backends.loops.triangular import LANES
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.choices import IMAGING_METHODS
from gpu_epsi.errors import EpsiError
from gpu_epsi.imaging.born import Born, Medium
from gpu_epsi.imaging.source import corrections, smooth_filters
from gpu_epsi.operators.curvelets import CurveletFrame
from gpu_epsi.progress import Progress, log
from gpu_epsi.settings import require_choice, require_positive
from gpu_epsi.solvers.lasso import Lasso
from gpu_epsi.wavefield.measures import evenly

STEPS, LASSO_STEPS = 50, 5
SOLVES_PER_LASSO = 2 * LASSO_STEPS + 6  # for each source and frequency drawn
BUDGET = 1.45  # reverse-time migrations
FREQUENCIES_PER_DRAW = 32  # with far fewer, flat reflectors repeat in depth
LARGEST_DRAW = 192  # sources times frequencies; more adds time and little else
RTM_SHOTS = 32  # migrated together
WHITENING = 0.2  # of the data's peak amplitude
FILTER_TERMS = 3  # of each correction to EPSI's wavelet
PHASE_STEPS = 15  # an earlier image still holds multiples, which would overstate the source's amplitude
SOURCE_STEP = 0.5  # of each later correction, which averages out the draws' noise
AVERAGED = 0.3  # of the Lassos, the last: each fits its own draw's noise, and their mean does not
UNEXPLAINED = 0.5  # of a draw's misfit: a radius that aims at zero fits the Born approximation's errors


@dataclass(frozen=True)
class Imaging:
    method: str = "multiples"
    iterations: int | None = None
    max_frequency: float | None = None

    def __post_init__(self) -> None:
        require_choice("method", self.method, IMAGING_METHODS)
        if self.iterations is not None and not (isinstance(self.iterations, Integral) and self.iterations > 0):
            raise EpsiError(f"iterations must be a positive whole number, not {self.iterations!r}.")
        if self.max_frequency is not None:
            require_positive("max_frequency", self.max_frequency, "hertz")


@dataclass(frozen=True)
class Experiment:
    medium: Medium
    omegas: np.ndarray
    data: np.ndarray  # [frequency, shot, receiver], filled
    spread: np.ndarray  # [shot, receiver]
    window: np.ndarray  # [z, x]: where the image may be non-zero, weighted against the spreading of waves

    @property
    def rtm_solves(self) -> int:
        return 2 * len(self.omegas) * len(self.spread)


def _each(items: Any, work: Callable[[Any], Any]) -> list[Any]:
    return host_backend().map(work, items)


def migrate(experiment: Experiment, source: np.ndarray, progress: Progress) -> np.ndarray:
    """Plain RTM of every shot and frequency, with a given source spectrum."""
    count, done = len(experiment.spread), []

    def one_frequency(f: int) -> np.ndarray:
        born = Born(experiment.medium, experiment.omegas[f])
        batches = np.array_split(np.arange(count), -(-count // RTM_SHOTS))
        image = sum(
            born.migrate(born.incident(source[f] * np.eye(count)[shots]), experiment.data[f, shots])
            for shots in batches
        )
        done.append(f)
        progress(len(done) / len(source), "migrating")
        return np.asarray(image)

    return np.asarray(sum(_each(range(len(source)), one_frequency))) * (experiment.window > 0)


def _mixes(spread: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Gaussian mixes of all shots. A streamer's shots are mixed only if their spreads do not overlap."""
    shots = len(spread)
    if spread.all():
        return rng.standard_normal((count, shots)) / np.sqrt(shots)
    period = min(int(spread.sum(axis=1).max()), shots)
    comb = (np.arange(shots) - evenly(period, count)[:, None] - rng.integers(period)) % period == 0
    return comb * rng.choice([-1.0, 1.0], comb.shape)


class _Frequency:
    """One frequency of a draw, with its simultaneous sources."""

    def __init__(self, experiment: Experiment, index: int, mixes: np.ndarray, weight: float, multiples: bool) -> None:
        self.index = index
        self._born = Born(experiment.medium, experiment.omegas[index])
        self._weight = weight * (np.abs(mixes) @ experiment.spread > 0)
        mixes = self._born.steep(mixes).real
        upgoing = mixes @ experiment.data[index]
        self.data = self._observed(upgoing)
        self._fields = [self._born.incident(downgoing) for downgoing in (mixes, -upgoing)[: 1 + multiples]]

    def _observed(self, upgoing: np.ndarray) -> np.ndarray:
        return self._born.steep(self._weight * upgoing)

    def parts(self, image: np.ndarray) -> list[np.ndarray]:
        """The primaries of a unit source, and the multiples."""
        upgoing = (self._born.recorded(field) + self._born.scatter(field, image) for field in self._fields)
        return [*map(self._observed, upgoing), 0 * self.data][:2]

    def set_source(self, source: complex) -> None:
        self._incident = complex(source) * self._fields[0] + sum(self._fields[1:])

    def scattered(self) -> np.ndarray:
        """The data less what the background returns by itself: what is left for the image to explain."""
        return np.asarray(self.data - self._observed(self._born.recorded(self._incident)))

    def forward(self, image: np.ndarray) -> np.ndarray:
        return self._observed(self._born.scatter(self._incident, image))

    def adjoint(self, data: np.ndarray) -> np.ndarray:
        return self._born.migrate(self._incident, self._weight * self._born.steep(data))


class _Operator:
    """Curvelet coefficients to the data of the current draw, as real numbers."""

    def __init__(self, backend: Backend, window: np.ndarray) -> None:
        self.draw: list[_Frequency] = []
        self._window = window.astype(np.float32)
        self._plane = backend.zeros((1, *window.shape))
        scales = 4 if min(window.shape) >= 64 else 3
        try:
            self._frame: CurveletFrame | None = CurveletFrame(backend, self._plane.shape, wavelets=False, scales=scales)
        except EpsiError as missing:
            log.warning("%s The image is made sparse in its own samples instead.", missing)
            self._frame = None
        self.shape = self._frame.shape if self._frame else self._plane.shape

    def image(self, model: np.ndarray) -> np.ndarray:
        if self._frame:
            self._frame.forward(model, self._plane)
        return self._window * (self._plane if self._frame else model)[0]

    def forward(self, model: np.ndarray, out: np.ndarray) -> None:
        image = self.image(model)
        out.view(np.complex64)[...] = _each(self.draw, lambda frequency: frequency.forward(image))

    def adjoint(self, data: np.ndarray, out: np.ndarray) -> None:
        images = _each(list(zip(self.draw, data.view(np.complex64))), lambda pair: pair[0].adjoint(pair[1]))
        (self._plane if self._frame else out)[0] = self._window * sum(images)
        if self._frame:
            self._frame.adjoint(self._plane, out)


def _corrections(
    draw: list[_Frequency], image: np.ndarray, source: np.ndarray, filters: np.ndarray
) -> tuple[np.ndarray, float]:
    drawn = [frequency.index for frequency in draw]
    primaries, multiples = np.moveaxis(np.array(_each(draw, lambda frequency: frequency.parts(image))), 1, 0)
    data = np.array([frequency.data for frequency in draw])
    return corrections(data, source[drawn, None, None] * primaries, multiples, drawn, filters)


def invert(
    experiment: Experiment, options: Imaging, start: np.ndarray, progress: Progress, known: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The image, and the source spectrum. `start` is the source of the first Lasso."""
    backend = host_backend()
    rng = np.random.default_rng(0)
    multiples = options.method == "multiples"
    steps = options.iterations or STEPS
    frequencies = len(experiment.omegas)
    size = min(LARGEST_DRAW, max(1.0, BUDGET * experiment.rtm_solves / (SOLVES_PER_LASSO * STEPS / LASSO_STEPS)))
    mixes = int(np.clip(round(size / FREQUENCIES_PER_DRAW), 1, LANES))
    drawn = min(frequencies, max(1, int(size / mixes)))
    amplitude = np.sqrt((np.abs(experiment.data) ** 2).mean(axis=(1, 2)))
    weights = 1 / (amplitude + WHITENING * amplitude.max())

    operator, source = _Operator(backend, experiment.window), start
    filters = smooth_filters(frequencies, min(FILTER_TERMS, drawn) if multiples else drawn)
    model, radius, images = backend.zeros(operator.shape), 0.0, []
    for taken in range(0, steps, LASSO_STEPS):
        progress(taken / steps, "imaging")
        operator.draw = []
        # One frequency from each part of the band, so that no draw misses a part.
        chosen = [
            (int(rng.choice(part)), _mixes(experiment.spread, mixes, rng))
            for part in np.array_split(np.arange(frequencies), drawn)
        ]
        operator.draw = _each(
            chosen, lambda pick: _Frequency(experiment, pick[0], pick[1], weights[pick[0]], multiples)
        )
        if taken and not known:
            factor, gain = _corrections(operator.draw, operator.image(model), source, filters)
            if multiples and taken <= PHASE_STEPS:
                source = source * np.exp(1j * np.angle(factor))
            else:
                source = source * (1 + SOURCE_STEP * (factor - 1))
            model *= gain
            radius *= gain
        if taken == LASSO_STEPS and not known:  # the first image served only to find the source
            model[...], radius = 0, 0.0
        for frequency in operator.draw:
            frequency.set_source(source[frequency.index])
        data = np.array([frequency.scattered() for frequency in operator.draw], np.complex64).view(np.float32)
        lasso = Lasso(backend, operator, model, data)
        lasso.refresh()
        radius += lasso.pareto_increment(UNEXPLAINED * lasso.misfit if radius else 0.0)
        for _ in range(min(LASSO_STEPS, steps - taken)):
            lasso.advance(radius)
        log.debug("imaging: %d steps, residual %.3f", taken, lasso.misfit / np.linalg.norm(data))
        if taken + LASSO_STEPS > (1 - AVERAGED) * steps:
            images.append(operator.image(model))
    return np.mean(images, axis=0), source
