"""Robust EPSI's own loop, opened to its caller."""

import os
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from gpu_epsi.api.arrays import real_array, surveyed
from gpu_epsi.api.result import Result, result_of
from gpu_epsi.api.setup import Setup
from gpu_epsi.api.shared_operator import CallersFrame, convolution_operator, like_callers, wavelet_operator
from gpu_epsi.api.summary import lasting_settings
from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.backends.interface import Array
from gpu_epsi.choices import LASSOS
from gpu_epsi.errors import EpsiError
from gpu_epsi.operators.convolution import WaveletConvolution, after
from gpu_epsi.operators.volumes import time_first, time_last
from gpu_epsi.pipeline.calibration import held_wavelet
from gpu_epsi.pipeline.driver import begun, finished, updated
from gpu_epsi.pipeline.flags import refuse_holding_nothing, refuse_impossible
from gpu_epsi.pipeline.products import Solved
from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.prediction.epsi.updates import RobustEpsi
from gpu_epsi.progress import Stop, Stopwatch
from gpu_epsi.runtime.checkpoint import Checkpoint, prepare, refuse_foreign
from gpu_epsi.runtime.plan import Plan
from gpu_epsi.runtime.ranks import Ranks
from gpu_epsi.settings import Settings, given_or_default
from gpu_epsi.wavefield.job import Logbook
from gpu_epsi.wavefield.wavelet import Wavelet


@dataclass(frozen=True, eq=False)
class Iterate:
    """The state after one Lasso and its wavelet fit. Its arrays are copies, of the data's kind.

    Attributes
    ----------
    response : array [shot, receiver, time]
        The sparse g, like `Solver.data`: on the stations of this state's grid. It has no unit.
    wavelet : array [time]
        At the data's interval and in their unit. On a coarse grid it is that of the low-passed data.
    wavelet_start : float
        The time of its first sample, s.
    residual : float
        The misfit, over the norm of the data.
    l1_radius : float
        Of the ball that the response lies in, or its coefficients.
    gradient_steps : int
        Of all stages so far.
    level : int
        The grid holds one of so many stations; 1 is the full grid.
    stage : str
        As in a result's history.
    """

    response: Any
    wavelet: Any
    wavelet_start: float
    residual: float
    l1_radius: float
    gradient_steps: int
    level: int
    stage: str


class Solver:
    """Robust EPSI as an iterator: minimise |g|_1 subject to |d - A(q) g| <= sigma |d|, over g and the wavelet q.

    It is the loop that `estimate_primaries` runs, on the whole line as one window. It yields an `Iterate` after each
    Lasso. Leave the loop to stop, and enter it again to go on. Once it has ended by itself, lower `sigma` or raise
    `iterations` first.

    Parameters
    ----------
    data, dt, dx, recorded, near_offset, shot_spacing
        As for `estimate_primaries`.
    settings : Settings, optional
        With `accelerate` "none" the Lassos start from nothing, as published; by default, from a pilot's wavelet.
        `scattering_terms`, `stall` and `hold_wavelet` are among them.
    response : array like `Solver.data`, optional
        The g to start from. No coarse grid is then used.
    wavelet : array [time], optional
        The q to start from, in the data's unit.
    wavelet_start : float, optional
        The time of its first sample, s. It may be left out for a wavelet from a state of the same data and settings.
    transform : linear operator, optional
        S in g = S x, where x is what is sparse and g is flattened: anything with `shape`, `matvec` and `rmatvec`, or
        a matrix. It is given arrays of the data's kind. One whose shape fits only as the adjoint is used so.
    checkpoint : str or path, optional
        A folder in which each Lasso is saved, and from which a new solver goes on, with any `sigma` or `iterations`.

    Examples
    --------
    >>> data = gpu_epsi.read("line.sgy").samples.reshape(20, 20, -1)
    >>> solver = gpu_epsi.Solver(data, 0.004, 15.0)
    >>> state = next(state for state in solver if state.residual < 0.5)
    >>> solver.result().stop_reason
    'caller'

    References
    ----------
    Lin (2015), Primary estimation with sparsity-promoting bi-convex optimization, PhD thesis, UBC.
    """

    def __init__(
        self,
        data: Any,
        dt: float | None = None,
        dx: float | None = None,
        *,
        settings: Settings | None = None,
        recorded: Any = None,
        response: Any = None,
        wavelet: Any = None,
        wavelet_start: float | None = None,
        transform: Any = None,
        near_offset: float | None = None,
        shot_spacing: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        settings = _checked(given_or_default(settings), wavelet, transform)
        self._cube = cube = surveyed(data, dt, dx, recorded, near_offset, shot_spacing, keep_faint=settings.editing)
        refuse_impossible(settings, cube.line)
        self._setup = setup = Setup(
            cube.line, settings, list(cube.line.geometry.provenance.doubts), Ranks(), Stopwatch("")
        )
        geometry = setup.line.geometry
        if geometry.flat and len(geometry.shots) > 1:
            raise EpsiError("These shots are so few or so far apart that each is solved alone: give a Solver only one.")
        plan = Plan(geometry, geometry.stations, (int(geometry.shots[0]) if geometry.flat else 0,))
        self._line = line = setup.line_run(plan, wants_response=True)
        self._like, self._peak, self._seconds = cube.restore(np.zeros(0)), line.calibration.peak, 0.0
        starts = [
            None if own is None else real_array(own, name)[0]
            for own, name in ((response, "response"), (wavelet, "wavelet"))
        ]
        store = self._store(Path(checkpoint), [*starts, wavelet_start, np.shape(transform)]) if checkpoint else None
        job = line.job.writing_to(Logbook(store=store, resumes_any_length=True))
        calibration = line.calibration._replace(wavelet=held_wavelet(line.line, self._peak, settings))
        with self._working():
            self._recorded, state = begun(line.line, calibration, job)
            state = updated(state, () if calibration.wavelet or wavelet is not None else job.method.calibration, job)
            self._epsi = RobustEpsi(state, job)
            if starts[1] is not None:
                self._start_with(starts[1], wavelet_start)
            if starts[0] is not None:
                self._start_from(starts[0])
            if transform is not None:
                self._epsi.frame = CallersFrame(job.backend, transform, self._shape(self._epsi.square.cube), self._like)
        self._lassos: Iterator[Inversion] | None = self._epsi.lassos()

    def _store(self, folder: Path, starts: list[Any]) -> Checkpoint:
        line, geometry = self._line, self._cube.line.geometry

        def digest(*parts: Any) -> list[int]:
            return [zlib.crc32(np.ascontiguousarray(np.nan if part is None else part).tobytes()) for part in parts]

        identity = {
            "data": digest(self._cube.traces, *starts),
            "geometry": digest(geometry.position, geometry.signed_distance),
            "headers": None,
            "dt": line.line.dt,
        }
        refuse_foreign(folder)
        manifest = prepare(folder, identity | lasting_settings(line.job.settings), line.plan.layout)
        return Checkpoint.of(folder, manifest).within("piece-0000")

    @contextmanager
    def _working(self) -> Iterator[None]:
        started = time.perf_counter()
        with single_threaded_blas(), self._line.job.backend.active():
            yield
        self._seconds += time.perf_counter() - started

    def _start_with(self, samples: np.ndarray, start: float | None) -> None:
        epsi, dt = self._epsi, self._line.line.dt
        if start is None and abs(samples.size - len(epsi.traits.lags)) > 2:  # the window follows the filled data
            raise EpsiError("This wavelet is not from a state of these data: give its first time as wavelet_start.")
        start = float(epsi.traits.lags[0] * dt) if start is None else start
        stated = replace(epsi.job.settings, wavelet=samples, wavelet_start=start)  # which checks them
        if stated.hold_wavelet:
            epsi.job = replace(epsi.job, settings=stated)
        epsi.start_with(Wavelet(stated.wavelet * epsi.square.step / self._peak, round(start / dt)))

    def _start_from(self, response: np.ndarray) -> None:
        backend, shape = self._line.job.backend, self._shape(self._epsi.square.cube)
        if response.shape not in (shape, (np.prod(shape),)) or not np.isfinite(response).all():
            raise EpsiError(
                f"response must hold finite numbers in the full grid's shape {shape}, not {response.shape}."
            )
        cube = time_first(backend, backend.upload(response.reshape(shape))).reshape(self._epsi.square.cube.shape)
        self._epsi.response = after(backend, cube, backend.index(self._epsi.traits.first))

    @staticmethod
    def _shape(cube: Array) -> tuple[int, ...]:
        """One gather has one column of offsets, which a caller sees as one shot."""
        samples, rows, columns = cube.shape
        return (rows, columns, samples) if columns > 1 else (1, rows, samples)

    def _given(self, cube: Array, scale: float = 1.0) -> Any:
        backend = self._line.job.backend
        return like_callers(backend, scale * time_last(backend, cube).reshape(self._shape(cube)), self._like)

    def _iterate(self, inversion: Inversion) -> Iterate:
        row, real = inversion.logbook.history[-1], inversion.backend.real
        inversion.backend.check_solves()
        return Iterate(
            response=self._given(inversion.response),
            wavelet=self._cube.restore((inversion.wavelet * self._peak).astype(real)),
            wavelet_start=float(inversion.lags[0] * inversion.square.dt),
            residual=inversion.residual,
            l1_radius=inversion.radius,
            gradient_steps=row.gradient_steps,
            level=round(inversion.square.step / self._epsi.square.step),
            stage=row.stage,
        )

    def __iter__(self) -> Iterator[Iterate]:
        self._lassos = self._lassos or self._epsi.further_lassos()
        while self._lassos:
            with self._working():
                inversion = next(self._lassos, None)
                state = self._iterate(inversion) if inversion else None
            if state:
                yield state
            else:
                self._lassos = None

    @property
    def sigma(self) -> float | None:
        """The residual at which the loop ends; None follows the noise. It may be set at any time."""
        return self._epsi.job.settings.sigma

    @sigma.setter
    def sigma(self, value: float | None) -> None:
        self._epsi.go_on_with(replace(self._epsi.job.settings, sigma=value))

    @property
    def iterations(self) -> int | None:
        """The most gradient steps in all, once the loop has ended by itself. None allows 80 more each time."""
        return self._epsi.job.settings.iterations

    @iterations.setter
    def iterations(self, value: int | None) -> None:
        self._epsi.go_on_with(replace(self._epsi.job.settings, iterations=value))

    @property
    def stop_reason(self) -> str:
        """ "sigma", "iterations" or "stalled"; or "caller", if the loop has not ended by itself."""
        return (Stop.CALLER if self._lassos else self._epsi.job.logbook.stop_reason).value

    def _last(self) -> Inversion:
        if not self._epsi.inversion:
            raise EpsiError("The solver has no state yet: take one from it first, as in next(iter(solver)).")
        return self._epsi.inversion

    @property
    def data(self) -> Any:
        """d as it is solved, `[shot, receiver, time]` in the input's unit, on the last state's `stations`.

        It is edited, low-cut, evened out and filled. A point source's has a gain of the root of the sample's number.
        """
        with self._working():
            return self._given((self._epsi.inversion or self._epsi).square.cube, self._peak)

    @property
    def stations(self) -> np.ndarray:
        """Of the rows and of the columns of `data`, m from the first; or for one gather, its offsets."""
        square = (self._epsi.inversion or self._epsi).square
        return square.step * (square.offsets[:, 0] - (square.offsets[0, 0] if square.offsets.shape[1] > 1 else 0))

    @property
    def operator(self) -> LinearOperator:
        """A(q) of the last state, from its flattened response to the flattened `data`: with the mute and the tapers."""
        inversion = self._last()
        with self._working():
            convolution, sampling = inversion.traits.convolution(inversion.square), inversion.traits.sampling
            convolution.downgoing.set_wavelet(
                inversion.backend.upload(sampling.spectrum_of(inversion.lags, inversion.wavelet))
            )
            return convolution_operator(convolution, self._peak)

    @property
    def wavelet_operator(self) -> LinearOperator:
        """From a wavelet to the flattened primaries q * g of the last state's response."""
        inversion = self._last()
        with self._working():
            spectra, first = inversion.convolution.spectra, inversion.backend.download(inversion.convolution.data_first)
            primaries = WaveletConvolution(spectra, inversion.response, inversion.lags, first)
            return wavelet_operator(
                inversion.backend, primaries, (*spectra.shape, len(inversion.data)), len(inversion.lags)
            )

    def result(self) -> Result:
        """Subtract the last state's multiples and assess that, as `estimate_primaries` does. The loop can go on.

        If no state was taken yet, the loop is run to its end first.
        """
        for _ in () if self._epsi.inversion else self:
            pass
        logbook, line = self._epsi.job.logbook, self._line
        logbook = replace(logbook, history=list(logbook.history), findings=list(logbook.findings), store=None)
        logbook.stop_reason = Stop(self.stop_reason)
        job = self._epsi.job.writing_to(logbook)
        with self._working():
            state = self._epsi.state()
            state = replace(state, response=None if state.response is None else state.response.copy())
            state = updated(state, tuple(update for update in job.method.updates if update != LASSOS), job)
            solved = Solved(line.line, job, finished(self._recorded, state, job), np.arange(len(line.line.trusted)))
        line = replace(line, job=job, pilot=Logbook(), only=solved, records=[], seconds=self._seconds)
        return result_of(self._cube, self._setup, line)


def _checked(settings: Settings, wavelet: Any, transform: Any) -> Settings:
    if settings.method != "robust":
        raise EpsiError(f"A Solver runs the robust method, not {settings.method}: call estimate_primaries for that.")
    if transform is not None and settings.transform != "none":
        raise EpsiError(f"Give either a transform of your own or the setting {settings.transform}, not both.")
    if wavelet is None:
        refuse_holding_nothing(settings)
    elif settings.wavelet is not None:
        raise EpsiError("Give either a wavelet to start from, or a known one in the settings, not both.")
    return replace(settings, accelerate="auto") if settings.accelerate == "pilot" else settings
