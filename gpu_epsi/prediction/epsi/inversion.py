"""The unknowns of EPSI, the impulse response and the wavelet, and the steps that every EPSI method takes on them.

Lin (2015), Primary estimation with sparsity-promoting bi-convex optimization, chapter 3.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.framed import Frame, Framed
from gpu_epsi.operators.short_filters import fit_filter
from gpu_epsi.operators.volumes import traces_at
from gpu_epsi.prediction.epsi.sparsity import sparsest_filter
from gpu_epsi.prediction.epsi.traits import Traits
from gpu_epsi.solvers.lasso import Lasso
from gpu_epsi.solvers.operator import Operator
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.measures import evenly
from gpu_epsi.wavefield.square import Square
from gpu_epsi.wavefield.state import State
from gpu_epsi.wavefield.wavelet import Wavelet

LEAST_SIGMA = 0.02  # multiples that bounce outside the spread leave at least this much unexplained
BALANCE_LIMITS = (0.3, 3.0)  # one update; a ratio beyond these says that the prediction is poor, not weak
BALANCED_SAMPLES, BALANCE_ROUNDS = 30_000, 4  # few will do, since the next Lasso goes on from there


class Inversion:
    """On all receiver gathers, or on the few of a pilot. `model` is g itself, or its coefficients in a frame.

    On all of them it may rewrite the square's filled traces.
    """

    def __init__(
        self, square: Square, traits: Traits, job: Job, receivers: np.ndarray | None = None, frame: Frame | None = None
    ) -> None:
        self.square, self.traits, self.backend, self.receivers = square, traits, square.backend, receivers
        self.settings, self.logbook, columns = (
            job.settings,
            job.logbook,
            slice(None) if receivers is None else receivers,
        )
        job.logbook.derived = traits.derived
        self.convolution = traits.convolution(square, columns)
        self.data = square.cube if receivers is None else square.cube.take(self.backend.index(receivers), axis=2)
        self.data_norm = math.sqrt(self.backend.dot(self.data, self.data)) or 1.0
        self.trusted = self.backend.upload(square.known[:, columns])
        self._all_trusted = bool(square.known[square.spread].all())
        self.framed = Framed(self.convolution, frame) if frame else None
        self.model = self.backend.zeros(self.framed.frame.shape if self.framed else self.data.shape)
        self.lasso = Lasso(self.backend, self.framed or self.convolution, self.model, self.data)
        self.radius, self.least_sigma = 0.0, LEAST_SIGMA
        self.updated: np.ndarray | None = None  # marks the filled traces that this inversion rewrites
        self.lags = traits.lags
        self._undamped = self.convolution.spectra.undamped()
        self.wavelet = np.zeros(len(self.lags))
        self.wavelet_shape = traits.shape  # if there is one, only its scale is fitted
        self.holds_wavelet = False  # then not even that
        self.is_low_passed = False  # then events run together, and only energy can give a first scale
        self.is_ambiguous = False  # as a search for the sparsest wavelet found

    @property
    def response(self) -> Array:
        return self.framed.expand(self.model) if self.framed else self.model

    @property
    def residual(self) -> float:
        return self.lasso.misfit / self.data_norm

    def fit_with(self, operator: Operator, data: Array) -> None:
        """Give the Lasso another operator on g, and other data."""
        self.lasso.data = data
        if self.framed:
            self.framed.operator = operator
        else:
            self.lasso.operator = operator

    def updated_traces(self, cube: Array | None = None) -> Array:
        """`[time, trace]`, of the square or of a cube like it."""
        assert self.updated is not None
        shots, receivers = (self.backend.index(index) for index in np.nonzero(self.updated))
        return (self.data if cube is None else cube)[:, shots, receivers]

    def rewrite(self, cube: Array) -> None:
        """Take the updated traces from `cube`, for both the operator and the data."""
        self.accept(self.updated_traces(cube))

    def accept(self, traces: Array) -> None:
        assert self.updated is not None
        shots, receivers = (self.backend.index(index) for index in np.nonzero(self.updated))
        self.data[:, shots, receivers] = traces
        self.convolution.spectra.forward(self.data, self.convolution.downgoing.field)
        self.convolution.downgoing.reload()
        self.set_wavelet(self.wavelet)

    def start_with(self, wavelet: Wavelet, holds_shape: bool = False) -> None:
        """In place of the calibration. It is cut or padded to this inversion's lags."""
        self.wavelet = np.interp(self.lags, wavelet.lags, wavelet.samples, left=0, right=0) / self.square.step
        self.wavelet_shape = self.wavelet if holds_shape else self.wavelet_shape
        self.holds_wavelet = self.settings.hold_wavelet

    def restart_with(self, wavelet: np.ndarray) -> None:
        """A far better wavelet, whose shape the first crude responses must not spoil. The old response is no use."""
        self.wavelet_shape, self.radius, self.lasso.step, self.model[...] = wavelet, 0.0, 0.0, 0
        self.set_wavelet(wavelet)

    def found_wavelet(self) -> Wavelet:
        return Wavelet(self.wavelet * self.square.step, int(self.lags[0]))

    def set_wavelet(self, wavelet: np.ndarray) -> None:
        self.wavelet = wavelet
        self.convolution.downgoing.set_wavelet(
            self.backend.upload(self.traits.sampling.spectrum_of(self.lags, wavelet))
        )

    @contextmanager
    def without_wavelet(self) -> Iterator[None]:
        wavelet = self.wavelet
        self.set_wavelet(0 * wavelet)
        yield
        self.set_wavelet(wavelet)

    def multiples(self, response: Array, out: Array) -> Array:
        """-D G."""
        with self.without_wavelet():
            self.convolution.forward(response, out)
        return out

    def primaries(self, out: Array, wavelet: np.ndarray) -> Array:
        """q G, for the impulse response that the operator last transformed."""
        convolution = self.convolution
        scale = self.backend.upload(self.traits.sampling.spectrum_of(self.lags, wavelet))
        return convolution.spectra.inverse(convolution.model_spectrum, out, scale, first=convolution.data_first)

    def state(self, before: State) -> State:
        """With this wavelet and response, and the multiples that the sparse response gives."""
        response = self.response
        multiples = before.surface.solved(self.multiples(response, self.lasso.spare_cubes()[1]))
        return replace(
            before, wavelet=self.found_wavelet(), response=response, multiples=multiples, by_sparse_response=True
        )

    def _best_scale(self, predicted: Array) -> float:
        """<predicted, data> / |predicted|^2 on the trusted traces. It zeroes `predicted` on the others."""
        if not self._all_trusted:
            predicted *= self.trusted
        energy = self.backend.dot(predicted, predicted)
        return self.backend.dot(predicted, self.data) / energy if energy > 0 else 0.0

    def _match(self, response: Array, multiples: Array, scale: float, work: Array) -> np.ndarray:
        """The wavelet q for which q * (scale g) best explains what `scale * multiples` leaves of the data."""
        convolution, spectra = self.convolution, self._undamped
        source = spectra.forward(
            response, convolution.model_spectrum, self.backend.constant(spectra.sampling.obliquity)
        )
        work[...] = self.data
        self.backend.combine(-scale, multiples, 1, work)
        both = source, spectra.forward(work, convolution.data_spectrum)
        return fit_filter(self.backend, spectra.sampling, self.lags, both, self.trusted, self.wavelet_shape) / scale

    def _sparsest_scale(self, multiples: Array) -> float:
        """The factor on the multiples that leaves the sparsest primaries."""
        backend, columns = self.backend, slice(None) if self.receivers is None else self.receivers
        cells = np.flatnonzero(self.square.known[:, columns])
        cells = cells[evenly(len(cells), max(1, BALANCED_SAMPLES // len(multiples)))]
        data, own = traces_at(backend, self.data, cells), traces_at(backend, multiples, cells)
        weight = backend.xp.arange(len(multiples)) >= backend.index(
            self.traits.multiple_onsets[:, columns].ravel()[cells, None]
        )
        return float(
            sparsest_filter(backend, data, own, weight, np.zeros(1, int), BALANCE_ROUNDS, self.logbook.overlaps)[0]
        )

    def calibrate(self) -> None:
        """A first wavelet, from the one spike a trace that best predicts the multiples."""
        spikes, multiples = self.lasso.spare_cubes()
        self.set_wavelet(np.zeros(len(self.lags)))
        self.convolution.adjoint(self.data, spikes)
        half = max(1, round(self.traits.period / 2))

        def keep_largest(shots: slice) -> None:
            size, data = abs(spikes[:, shots]), abs(self.data[:, shots])
            # A spike lies where the data have an event. Elsewhere it would take a later primary for a multiple.
            for start in range(0, len(size), half):
                size[start : start + half] *= data[start : start + 3 * half].max(axis=0)
            spikes[:, shots] *= size >= size.max(axis=0)

        self.backend.for_each(self.backend.batches(spikes.shape[1], 2 * spikes[:, 0].size), keep_largest)
        scale = self._best_scale(self.multiples(spikes, multiples))
        self.set_wavelet(self._match(spikes, multiples, scale, spikes) if scale else self.wavelet)

    def start_from(self, response: Array, radius: float = 1.0) -> None:
        """Begin with this g, in a ball of that share of its norm; and unless there is a wavelet, with one that fits."""
        if self.framed:
            self.framed.analyse(response, self.model)
        else:
            self.model[...] = response
        if not self.wavelet.any():
            work, multiples = self.lasso.spare_cubes()
            self.set_wavelet(self._match(response, self.multiples(response, multiples), 1.0, work))
        self.radius = radius * self.backend.magnitudes(self.model)[0]
        if radius < 1:
            self.lasso.project(self.radius)

    def update_wavelet(self) -> None:
        """Refit the wavelet, then share the scale between it and g so that the primaries are sparsest.

        The l1 norm alone would prefer a small g with a large wavelet. It leaves the Lasso's residual current.
        """
        if not self.holds_wavelet:
            (work, multiples), response = self.lasso.spare_cubes(), self.response
            self.multiples(response, multiples)
            self.backend.combine(1, multiples, 1, self.primaries(work, self.wavelet))
            if (shrinkage := self._best_scale(work)) > 0:  # the l1 ball leaves g too small by this factor
                wavelet = self._match(response, multiples, shrinkage, work)
                multiples *= shrinkage
                factor = self._best_scale(multiples) if self.is_low_passed else self._sparsest_scale(multiples)
                factor = float(np.clip(factor, *BALANCE_LIMITS))
                self.model *= factor
                self.radius *= factor
                self.set_wavelet(wavelet / factor)
        self.lasso.refresh()
