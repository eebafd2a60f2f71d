"""The traces beside the near gap as a layered earth would give them, and their derivatives."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter

from gpu_epsi.backends import elementary
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.operators.plane_waves import GUIDED_DAMPING, DampedFourier, PlaneWaves
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.layered import LayeredEarth, Shallow, Waves, highest_wavenumber
from gpu_epsi.wavefield.scene import Scene

SPAN, TRACES = 8.5, 14  # dominant wavelengths of offset beyond the gap, and how many of their traces are fitted
DEPTH = 38.0  # dominant periods below the floor
NUDGE = Shallow(2e-3, 1, 5, 0.005, 8e-4, 8e-4, 3e-3, 0.5, 1.4e-3)  # for derivatives by differences
PADDING = 1.4  # of the record, or guided waves would wrap round in time
GUIDED_REACH = 2300.0  # m/s at which energy runs sideways, and must not come round again
FLOOR, TOWED = ("velocity", "shear", "density"), ("source_depth", "receiver_depth", "group")


class Trial(NamedTuple):
    earth: LayeredEarth
    beds: np.ndarray  # [wavenumber, frequency]: their response
    response: np.ndarray  # [offset, frequency], for a source of one
    sensitivity: np.ndarray  # of its plane waves to the beds' response
    residual: np.ndarray


def in_metres_and_seconds(natural: Shallow, scene: Scene) -> Shallow:
    """From one whose time is in dominant periods, and whose lengths are in dominant wavelengths."""
    lengths = {name: getattr(natural, name) * scene.wavelength for name in (*TOWED, "offset_error")}
    return natural._replace(floor=natural.floor * scene.period, **lengths)


def _only(shallow: Shallow, names: tuple[str, ...]) -> Shallow:
    return NUDGE._replace(**{name: getattr(shallow, name) for name in ("water_velocity", *names)})


class NearTraces:
    def __init__(self, gather: Gathers, scene: Scene) -> None:
        distance, band, velocity = gather.distances[0], scene.passband, scene.velocity
        floor, self._nudge = float(scene.under_shots(gather)[0]), in_metres_and_seconds(NUDGE, scene)
        near = np.flatnonzero(gather.live[0])
        near = near[np.argsort(distance[near])]
        near = near[: max(6, np.searchsorted(distance[near], distance[near[0]] + SPAN * scene.wavelength))]
        near = near[np.unique(np.round(np.linspace(0, 1, TRACES) ** 1.3 * (len(near) - 1)).astype(int))]
        offsets = gather.offsets[0, near]
        arrival = np.hypot(floor, offsets / velocity)[:, None]
        time = gather.time[: int((arrival[0, 0] + DEPTH * band.period) / gather.dt)]
        self.end, host = time[-1], host_backend(gather.backend.is_double)
        self._real, self._complex = host.real, host.complex
        data = gather.backend.download(gather.traces[0, :, : len(time)][gather.backend.index(near)]).astype(float)
        level = gaussian_filter(data**2, (1, 2 * band.period / gather.dt))
        level = np.where(time < arrival, np.maximum(level, 0.02 * level.max(axis=1, keepdims=True)), level)
        weight = np.clip((time[-1] - time) / (1.5 * band.period), 0, 1) / np.sqrt(level + 1e-5 * level.max() + 1e-60)
        self._weight = (weight / (np.linalg.norm(weight * data) or 1)).astype(self._real)
        self.data = (self._weight * data).ravel()
        self.fourier = DampedFourier(host, len(time), gather.dt, band.top, PADDING, GUIDED_DAMPING)
        highest = highest_wavenumber(band.top, floor, velocity)
        plane = PlaneWaves(host, distance[near[-1]] + GUIDED_REACH * time[-1], highest, point_source=True)
        laplace = self.fourier.laplace
        self._rings = lru_cache(3)(lambda error: plane.synthesis(offsets + error))
        self._waves = waves = lru_cache(3)(lambda speed: Waves.of(host, laplace, plane.wavenumbers, speed, band.period))
        # A derivative changes one unknown, and most parts of the response not at all.
        self._floor = lru_cache(6)(lambda shallow: waves(shallow.water_velocity).reflection(shallow))
        self._ghosts = lru_cache(6)(lambda shallow: waves(shallow.water_velocity).ghosts(shallow))
        self._direct_wave = lru_cache(6)(lambda shallow: shallow.direct_wave(laplace, offsets + shallow.offset_error))

    def _at_offsets(self, waves: np.ndarray, shallow: Shallow) -> np.ndarray:
        real: np.ndarray = np.ascontiguousarray(waves, self._complex).view(self._real)
        return np.asarray(self._rings(shallow.offset_error) @ real).view(self._complex)

    def _rows(self, spectra: np.ndarray) -> np.ndarray:
        return np.asarray(self.fourier.inverse(spectra.astype(self._complex, copy=False)) * self._weight).reshape(
            len(spectra), -1
        )

    def response(self, earth: LayeredEarth, beds: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        waves, shallow = self._waves(earth.shallow.water_velocity), earth.shallow
        floor, ghosts = self._floor(_only(shallow, FLOOR)), self._ghosts(_only(shallow, TOWED))
        delay = elementary.exp(np, -shallow.floor * shallow.water_velocity * waves.water)
        whole = delay * (floor + beds) / (1 + floor * beds)
        recorded = self._at_offsets(ghosts * whole / (1 + whole), shallow)
        recorded = recorded + self._direct_wave(_only(shallow, (*TOWED, "offset_error")))
        return recorded, ghosts * delay * (1 - floor * floor) / ((1 + floor * beds) * (1 + whole)) ** 2

    def wavelet_rows(self, earth: LayeredEarth, response: np.ndarray) -> np.ndarray:
        """Each tap's row is the same traces, shifted."""
        fourier, (count, samples) = self.fourier, self._weight.shape
        lags = np.round(earth.step / fourier.dt * (earth.first_lag + np.arange(len(earth.wavelet)))).astype(int)
        damped = scipy.fft.irfft(response * fourier.fade, fourier.padded).astype(self._real)
        times = np.arange(-lags[-1], samples - lags[0])
        grown = damped[:, times % fourier.padded] * np.exp(
            fourier.laplace[0].real * fourier.dt * times, dtype=self._real
        )
        rows = sliding_window_view(np.ascontiguousarray(grown), samples, axis=1).swapaxes(0, 1)[lags[-1] - lags]
        return np.asarray(rows * self._weight).reshape(len(lags), count * samples)

    def trial(self, earth: LayeredEarth) -> Trial:
        beds = earth.beds(self._waves(earth.shallow.water_velocity), earth.reflectivity)
        response, sensitivity = self.response(earth, beds)
        predicted = self._rows((response * earth.source(self.fourier.laplace))[None])[0]
        return Trial(earth, beds, response, sensitivity, self.data - predicted)

    def _bed_columns(self, trial: Trial, above: np.ndarray) -> list[np.ndarray]:
        """For each interval's velocity, then each bed. `above` is the sensitivity to a bed at the floor."""
        earth, shallow = trial.earth, trial.earth.shallow
        waves, strengths = self._waves(shallow.water_velocity), earth.reflectivity.tolist()
        below = above * trial.beds  # the part of the data from the beds not yet passed
        velocities, beds, size = [], [], np.abs(above).max()
        for velocity, top, bottom in zip(earth.velocities.tolist(), earth.edges, earth.edges[1:]):
            rate, crossing = waves.rate(velocity), np.zeros_like(above)
            through = elementary.exp(np, -float(earth.step) * rate)
            for bed in range(top, bottom):
                crossing += below
                above = above * through
                if bed % 8 == 0:  # waves that die out would become subnormal numbers, which are slow
                    above *= np.abs(above) > 1e-8 * size
                below -= strengths[bed] * above
                beds.append(self._at_offsets(above, shallow))
            velocities.append(
                self._at_offsets(crossing * (-earth.step * velocity * waves.wavenumber**2 / rate), shallow)
            )
        return velocities + beds

    def jacobian(self, trial: Trial) -> np.ndarray:
        """A row for each unknown: the shallow ones, the velocities, the beds and the wavelet."""
        earth, source = trial.earth, trial.earth.source(self.fourier.laplace)
        sensitivity = (trial.sensitivity * source).astype(self._complex)
        columns = []
        for name, nudge in self._nudge._asdict().items():
            nudged = earth.shallow._replace(**{name: getattr(earth.shallow, name) + nudge})
            columns.append(
                (self.response(replace(earth, shallow=nudged), trial.beds)[0] - trial.response) * source / nudge
            )
        columns += self._bed_columns(trial, sensitivity)
        rows = self._rows(np.array(columns, self._complex))
        return np.concatenate([rows, self.wavelet_rows(earth, trial.response)])
