"""The two halves of a multiple, between some sites and the points where it may bounce, frequency by frequency."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from gpu_epsi.backends import elementary
from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.banded import STEEP
from gpu_epsi.operators.kriging import kriging
from gpu_epsi.surfaces.midpoints import Midpoints, typical_moveout
from gpu_epsi.wavefield.scene import Scene, SeaFloor

ALONG_NEIGHBOURS = 6


class Sites(NamedTuple):
    """Where sources, receivers or bounces lie. Distances come from the points on the map, so that a track may bend."""

    places: np.ndarray
    points: np.ndarray

    def select(self, chosen: np.ndarray | slice) -> "Sites":
        return Sites(self.places[chosen], self.points[chosen])


class Pairs(NamedTuple):
    """`[site, bounce]`, on the device."""

    backend: Backend
    along: Array  # of the midpoints
    across: Array
    distance: Array
    floor: Array  # its time at zero offset there
    slant: Array  # and by how much that changes from one end to the other
    bounds: tuple[complex, complex]  # of the midpoints

    @classmethod
    def between(cls, backend: Backend, sites: Sites, bounces: Sites, floor: SeaFloor) -> "Pairs":
        xp, centre = backend.xp, bounces.points.mean()

        def sides(values: np.ndarray, others: np.ndarray) -> list[tuple[Array, Array]]:
            return [
                (backend.upload(part(values)[:, None]), backend.upload(part(others))) for part in (np.real, np.imag)
            ]

        ends = sides(sites.places - floor.origin, bounces.places - floor.origin)
        east, north = (a - b for a, b in sides(sites.points - centre, bounces.points - centre))
        along, across = ((a + b) * 0.5 for a, b in ends)
        row, column = (
            (middle / floor.step + 0.5).clip(0, size - 1).astype(np.int32)
            for middle, size in zip((along, across), floor.time.shape)
        )
        cell, slopes = row * floor.time.shape[1] + column, floor.slopes
        time, ahead, aside = (backend.constant(part).take(cell) for part in (floor.time, slopes.real, slopes.imag))
        time += ahead * (along - row.astype(backend.real) * floor.step).clip(-floor.step, floor.step)
        time += aside * (across - column.astype(backend.real) * floor.step).clip(-floor.step, floor.step)
        slant = ahead * (ends[0][0] - ends[0][1]) + aside * (ends[1][0] - ends[1][1])
        low, high = (
            complex(*((pick(part(sites.places)) + pick(part(bounces.places))) / 2 for part in (np.real, np.imag)))
            for pick in (np.min, np.max)
        )
        along, across = along + floor.origin.real, across + floor.origin.imag
        return cls(backend, along, across, xp.sqrt(east * east + north * north), time, slant, (low, high))


class ArealLeg(Protocol):
    def __call__(self, pairs: Pairs, weight: Array | float, chunks: list[slice]) -> Iterator[Array]:
        """`[frequency, site, bounce]` for each chunk, times `weight[bounce]`. All but the last are equally long."""


def _delayed(
    backend: Backend, size: Array | float, delay: Array, laplace: np.ndarray, chunks: list[slice]
) -> Iterator[Array]:
    """size exp(-s delay). Each chunk is the last times a constant, and in its place."""
    xp, length = backend.xp, chunks[0].stop - chunks[0].start
    current = elementary.exp(xp, backend.constant(-laplace[chunks[0], None, None]) * delay)
    current *= size
    turn = elementary.exp(xp, backend.constant(np.array([-length * (laplace[1] - laplace[0])])) * delay)
    for chunk in chunks:
        yield current[: chunk.stop - chunk.start]
        current *= turn


class FloorLeg(NamedTuple):
    """Down to a floor of unit strength and back, for each square metre; but for a factor of s."""

    velocity: float
    laplace: np.ndarray

    def __call__(self, pairs: Pairs, weight: Array | float, chunks: list[slice]) -> Iterator[Array]:
        backend, xp = pairs.backend, pairs.backend.xp
        direct = pairs.distance / self.velocity
        travel = xp.sqrt(xp.maximum(pairs.floor**2 - pairs.slant**2 / 4, 1e-4 * pairs.floor**2) + direct**2)
        fade = xp.sin(np.pi / 2 * ((STEEP[1] - direct / travel) / (STEEP[1] - STEEP[0])).clip(0, 1)) ** 2
        size = fade * pairs.floor / (2 * np.pi * self.velocity**2 * travel**2) * weight
        return _delayed(backend, size, travel, self.laplace, chunks)


class DataLeg(NamedTuple):
    """The nearest trace on a finer grid of midpoints, moved by what the floor and the offset make the difference."""

    data: Midpoints
    scene: Scene

    def __call__(self, pairs: Pairs, weight: Array | float, chunks: list[slice]) -> Iterator[Array]:
        backend, (offsets, stations, lines, drift) = pairs.backend, self.data.grid
        step, apart, (low, high), laplace = (
            offsets[1],
            stations[1] - stations[0],
            pairs.bounds,
            self.data.fourier.laplace,
        )
        first, last = np.searchsorted(stations, [low.real - 3 * apart, high.real + 3 * apart]).tolist()
        near = slice(min(first, len(stations) - 2), max(last, 2))
        fine = np.arange(low.real, high.real + step, step)
        widths = low.imag - drift[:, near].max(), high.imag - drift[:, near].min()
        across = np.arange(widths[0], widths[1] + step, step) if len(lines) > 1 else lines

        def nearest(values: Array, start: float, spacing: float, count: int) -> Array:
            return ((values - float(start)) / float(spacing) + 0.5).clip(0, count - 1).astype(np.int32)

        offset = nearest(pairs.distance, 0, step, len(offsets))
        station = nearest(pairs.along, stations[0], apart, len(stations))
        aside = pairs.across - backend.constant(drift).take(offset * len(stations) + station)
        ends = backend.download(backend.xp.stack([offset.min(), offset.max()])).tolist()
        used = slice(ends[0], ends[1] + 1)
        cells = nearest(aside, across[0], step, len(across)) * (used.stop - used.start) + (offset - used.start)
        cells = (cells * len(fine) + nearest(pairs.along, fine[0], step, len(fine))).astype(backend.index_type)
        finer = backend.upload(kriging(stations[near], fine, ALONG_NEIGHBOURS).T + 0j)
        between = self.data.across(across)
        delay = pairs.floor + typical_moveout(self.scene, pairs.distance)
        for chunk, phase in zip(chunks, _delayed(backend, weight, delay, laplace, chunks)):
            known = backend.xp.ascontiguousarray(self.data.spectra[chunk, :, used, near])
            known = (known.reshape(-1, known.shape[3]) @ finer).reshape(len(known), len(lines), -1)
            table = backend.xp.empty((len(known), len(across), known.shape[2]), dtype=backend.complex)
            backend.matmul(between[chunk], known, table)
            traces = table.reshape(len(table), -1).take(cells, axis=1)
            traces *= phase
            yield traces
