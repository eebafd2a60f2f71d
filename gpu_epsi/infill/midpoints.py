"""The shot gathers of each gun and streamer, to one grid of offsets and midpoints with the near gap filled."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends import elementary
from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.infill.moveout import SCANNED, fill_gap
from gpu_epsi.infill.radon import gap_by_radon
from gpu_epsi.infill.sections import along_line
from gpu_epsi.infill.sides import BEYOND, outward
from gpu_epsi.operators.plane_waves import DampedFourier
from gpu_epsi.operators.slope_kriging import slope_powers
from gpu_epsi.operators.volumes import ramp
from gpu_epsi.wavefield.areal import Floor, MidpointGrid, Midpoints, Subline
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.upgoing import Source
from gpu_epsi.wavefield.water import Water

SAMPLED_TRACES = 600  # of each line, for the slopes across
PAST_THE_FLOOR = 2.0  # dominant periods


def midpoint_grid(sublines: list[Subline], step: float, wavelength: float) -> MidpointGrid:
    """As fine along the line as the shots are. The first subline is the fullest."""
    first, everywhere = sublines[0], np.concatenate([line.midpoints.real[line.live] for line in sublines])
    offsets = np.arange(0, max(np.abs(line.offsets).max() for line in sublines) + BEYOND * wavelength, step)
    apart = max(step, float(np.median(np.diff(first.sources.places.real))))
    along = np.arange(everywhere.min() - apart, everywhere.max() + 2 * apart, apart)

    def across(line: Subline) -> np.ndarray:
        split = int(np.searchsorted(line.offsets, 0))
        side = slice(split, None) if 2 * split < len(line.offsets) else slice(split)
        return np.stack([np.interp(along, row.real, row.imag) for row in line.midpoints_at(offsets, side)])

    drift = across(first)
    return MidpointGrid(offsets, along, np.array([np.median(across(line) - drift) for line in sublines]), drift)


class MidpointInfill(NamedTuple):
    grid: MidpointGrid
    floor: Floor
    band: Band
    fourier: DampedFourier
    source: Source | None  # which helps the moveout
    by_radon: bool

    def _sections(self, gathers: Gathers, line: Subline, times: np.ndarray) -> Array:
        """`[offset, along, time]`. `times` are the floor's at those midpoints."""
        backend, floor, (offsets, along, *_) = gathers.backend, self.floor, self.grid
        nearest = line.midpoints[:, np.abs(line.offsets).argmin()]
        profile = gathers.positions - line.offsets[np.abs(line.offsets).argmin()] / 2, floor.at(nearest)
        water = Water(np.interp(gathers.positions, *profile), floor.velocity, profile=profile)
        own, gap, sides = outward(gathers, water, self.band, offsets[1], 0.0)
        sections, recorded = backend.zeros((len(offsets), len(along), len(gathers.time))), slice(gap, len(own))
        known = [line.midpoints_at(own[gap:], side.channels) for side in sides]
        covered, places = np.concatenate([side.covered for side in sides]).T, np.concatenate(known, axis=1)
        travel = own[gap:, None] / floor.velocity

        def delay(time: np.ndarray) -> np.ndarray:
            return np.asarray((np.hypot(time, travel) - np.hypot(floor.time.min(), travel)) / gathers.dt)

        traces = sides[0].traces if len(sides) == 1 else backend.xp.concatenate([side.traces for side in sides])
        wanted, delays = np.tile(along, (len(travel), 1)), (delay(floor.at(places)), delay(times[recorded]))
        along_line(backend, traces, np.where(covered, places.real, np.nan), wanted, delays, sections[recorded])
        if gap:
            near = slice(gap, min(len(own), gap + int((SCANNED + 4 * gathers.spacing) / offsets[1]) + 1))
            traces = backend.xp.ascontiguousarray(sections[near].swapaxes(0, 1))
            common = Gathers(backend, traces, np.ones(traces.shape[:2], bool), offsets[near], along, gathers.dt)
            water = Water(times[0], floor.velocity)
            filled = (
                gap_by_radon(common, offsets[:gap], water, self.band)
                if self.by_radon
                else fill_gap(common, offsets[:gap], water, self.band, self.source)
            )
            sections[:gap] = filled.swapaxes(0, 1)
        return sections

    def _advanced(self, like: Gathers, sections: Array, delays: np.ndarray) -> Array:
        """`[trace, frequency]`."""
        backend, laplace = like.backend, self.fourier.laplace
        spectra = self.fourier.forward(sections.reshape(-1, sections.shape[-1]))
        return spectra * elementary.exp(backend.xp, backend.upload(delays.reshape(-1, 1)) * backend.constant(laplace))

    def _transform(self, like: Gathers, sections: Array, delays: np.ndarray, out: Array) -> None:
        def transform(part: slice) -> None:
            out[:, part] = self._advanced(like, sections[part], delays[part]).swapaxes(0, 1).reshape(out[:, part].shape)

        like.backend.for_each(like.backend.batches(len(sections), 4 * sections[0].size), transform)

    def _late_sample(self, like: Gathers, sections: Array, times: np.ndarray, chosen: tuple[np.ndarray, ...]) -> Array:
        """`[frequency, trace]`. The late events are weak, but they have the slopes that the floor's does not give."""
        backend, offsets, period = like.backend, self.grid.offsets[:, None], self.band.period
        start = np.hypot(times, offsets / self.floor.velocity)[chosen] + PAST_THE_FLOOR * period
        gain = ramp(backend, like.time, start, period) * backend.constant(like.time**2)
        late = sections[tuple(map(backend.index, chosen))] * gain
        return self._advanced(like, late, (times + self.floor.moveout(offsets))[chosen]).swapaxes(0, 1)

    def midpoints(self, backend: Backend, lines: Iterable[tuple[Gathers, Subline]]) -> Midpoints:
        """`lines` are in the grid's order, and equally strong."""
        grid, floor, laplace, samples = self.grid, self.floor, self.fourier.laplace, list[Array]()
        spectra = backend.zeros((len(laplace), len(grid.across), *grid.drift.shape), backend.complex)
        for index, (gathers, line) in enumerate(lines):
            if not index:
                chosen = _well_covered(grid, line)
            times = floor.at(grid.places(grid.across[index]))
            sections = self._sections(gathers, line, times)
            self._transform(gathers, sections, times + floor.moveout(grid.offsets[:, None]), spectra[:, index])
            samples.append(self._late_sample(gathers, sections, times, chosen))
        stacked = backend.xp.ascontiguousarray(backend.xp.stack(samples, axis=1))
        covariance = slope_powers(backend, stacked, laplace.imag, grid.across, floor.velocity)
        return Midpoints(backend, spectra, grid, self.fourier, covariance)


def _well_covered(grid: MidpointGrid, line: Subline) -> tuple[np.ndarray, ...]:
    """Some cells in the middle half of the offsets and of the shots."""
    rng, distance = np.random.default_rng(0), np.abs(line.offsets)
    offsets = np.quantile(distance, rng.uniform(0.2, 0.7, SAMPLED_TRACES))
    shots = np.quantile(line.sources.places.real, rng.uniform(0.1, 0.9, SAMPLED_TRACES))
    along = shots - np.sign(line.offsets.sum()) * offsets / 2
    return np.searchsorted(grid.offsets, offsets), np.searchsorted(grid.along, along).clip(0, len(grid.along) - 1)
