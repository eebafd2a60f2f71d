"""The gathers of each gun and streamer on one grid of offsets and midpoints, from which any trace can be had."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends import elementary
from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.infill.sections import Sections, midpoints_at
from gpu_epsi.infill.sides import CONTINUED
from gpu_epsi.operators.plane_waves import DampedFourier
from gpu_epsi.operators.slope_kriging import KrigingAcross, slope_powers
from gpu_epsi.operators.volumes import ramp
from gpu_epsi.surfaces.stations import Grid
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import FLOOR_PULSE, Scene
from gpu_epsi.wavefield.wavelet import Wavelet

SAMPLED_TRACES = 600  # of each subline, for the slopes across
LATER = (1.5, 12.0)  # a factor on the floor's time, and dominant periods more: where moveout is typical of the data


def typical_moveout(scene: Scene, distance: Array) -> Array:
    """A delay that is typical of the data at these offsets, s, on the host or the device."""
    typical = LATER[0] * scene.floor.typical + LATER[1] * scene.period
    return (typical**2 + (distance / scene.velocity) ** 2) ** 0.5 - typical


class MidpointGrid(NamedTuple):
    offsets: np.ndarray  # m, evenly from zero
    along: np.ndarray  # evenly spaced
    across: np.ndarray  # [subline]: from the first's
    drift: np.ndarray  # [offset, along]: where the first's lie across the track

    @classmethod
    def under(cls, sublines: list[Gathers], step: float, wavelength: float) -> "MidpointGrid":
        """As fine along the line as the shots are. The first subline is the fullest."""
        everywhere = np.concatenate([line.midpoints.real[line.live] for line in sublines])
        offsets = np.arange(0, max(line.distances.max() for line in sublines) + CONTINUED * wavelength, step)
        apart = max(step, float(np.median(np.diff(sublines[0].positions))))
        along = np.arange(everywhere.min() - apart, everywhere.max() + 2 * apart, apart)

        def across(line: Gathers) -> np.ndarray:
            places = midpoints_at(line, 1 if line.offsets.sum() >= 0 else -1, offsets)
            return np.stack([np.interp(along, row.real, row.imag) for row in places])

        drift = across(sublines[0])
        return cls(offsets, along, np.array([np.median(across(line) - drift) for line in sublines]), drift)

    def places(self, subline: int) -> np.ndarray:
        return self.along + 1j * (self.drift + self.across[subline])

    def well_covered(self, line: Gathers) -> tuple[np.ndarray, np.ndarray]:
        """Some cells in the middle half of the offsets and of the shots."""
        rng = np.random.default_rng(0)
        offsets = np.quantile(line.distances, rng.uniform(0.2, 0.7, SAMPLED_TRACES))
        along = np.quantile(line.positions, rng.uniform(0.1, 0.9, SAMPLED_TRACES))
        along -= np.sign(line.offsets.sum()) * offsets / 2
        return np.searchsorted(self.offsets, offsets), np.searchsorted(self.along, along).clip(0, len(self.along) - 1)


class Midpoints(NamedTuple):
    backend: Backend
    spectra: Array  # [frequency, subline, offset, along], advanced by the floor's time and by `typical_moveout`
    grid: MidpointGrid
    fourier: DampedFourier
    across: KrigingAcross


def _sections(line: Gathers, places: np.ndarray, scene: Scene, grid: Grid, wavelet: Wavelet | None) -> Array:
    """`[offset, along, time]`."""
    sections, out = Sections(line, scene, grid.step, grid.gaps), line.backend.zeros((*places.shape, line.samples))

    def interpolate(run: slice) -> None:
        out[run] = sections.at(run, places[run])

    line.backend.for_each(sections.batches(places.shape[1], len(places)), interpolate)
    if gap := sections.near_gap():
        out[: sections.gap] = gap.at(places[: sections.gap], wavelet)
    return out


def midpoints(
    sublines: list[Gathers],
    cells: MidpointGrid,
    scene: Scene,
    grid: Grid,
    fourier: DampedFourier,
    wavelet: Wavelet | None,
) -> Midpoints:
    """`sublines` are in the order of the `cells`, and equally strong."""
    like, laplace, offsets = sublines[0], fourier.laplace, cells.offsets[:, None]
    backend, chosen, samples = like.backend, cells.well_covered(like), list[Array]()
    spectra = backend.zeros((len(laplace), len(sublines), *cells.drift.shape), backend.complex)

    def advanced(traces: Array, delays: np.ndarray) -> Array:
        """`[frequency, trace]`."""
        turns = elementary.exp(backend.xp, backend.upload(delays.reshape(-1, 1)) * backend.constant(laplace))
        return (fourier.forward(traces.reshape(-1, like.samples)) * turns).swapaxes(0, 1)

    def add(number: int, line: Gathers) -> None:
        sections, times = (
            _sections(line, cells.places(number), scene, grid, wavelet),
            scene.floor.at(cells.places(number)),
        )
        delays = times + typical_moveout(scene, offsets)

        def transform(run: slice) -> None:
            spectra[:, number, run] = advanced(sections[run], delays[run]).reshape(len(laplace), -1, len(cells.along))

        backend.for_each(backend.batches(len(sections), 4 * sections[0].size), transform)
        # The late events are weak, but they have the slopes that the floor's does not give.
        start = np.hypot(times, offsets / scene.velocity)[chosen] + FLOOR_PULSE * scene.period
        gain = ramp(backend, like.time, start, scene.period) * backend.constant((like.time / like.time[-1]) ** 2)
        samples.append(advanced(sections[tuple(map(backend.index, chosen))] * gain, delays[chosen]))

    for number, line in enumerate(sublines):
        add(number, line)
    stacked = backend.xp.ascontiguousarray(backend.xp.stack(samples, axis=1))
    covariance = slope_powers(backend, stacked, laplace.imag, cells.across, scene.velocity)
    return Midpoints(backend, spectra, cells, fourier, KrigingAcross(backend, covariance, laplace.imag, cells.across))
