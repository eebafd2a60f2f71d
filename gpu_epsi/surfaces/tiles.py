"""Sums over an area of the sea surface, for the traces of a sail line.

Neighbouring shots and receivers share their bounce points, so each tile of them is one product at each frequency.
Dragoset, Verschuur, Moore and Bisley (2010), A perspective on 3D surface-related multiple elimination.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.plane_waves import DampedFourier
from gpu_epsi.surfaces.legs import ArealLeg, Pairs, Sites
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene

TILE_SHOTS, TILE_STATIONS = 48, 32
TILE_WIDTH = 11.0  # dominant wavelengths across the streamers
STRAY = 0.6  # dominant wavelengths by which a receiver may lie beside the one that stands for it
ORDERS = 2.0  # the bounces of this order of multiple lie inside the aperture
INSIDE, TAPER = 0.3, 1.0  # Fresnel zones: where among them the taper begins, and its length; steeper rays alias
STEPS = (0.85, 1.0)  # along and across, in shortest wavelengths
OCTAVES = 2
MAX_DIP_SINE = 0.35


class Bounce(NamedTuple):
    """Where a term meets the surface, as shares of the way from the source to the receiver."""

    first: float
    last: float


NEAR_RECEIVER, NEAR_SOURCE, ANYWHERE = Bounce(0.45, 1), Bounce(0, 0.55), Bounce(0.2, 0.8)


class Tile(NamedTuple):
    sources: Sites
    receivers: Sites  # each stands for those of one streamer at one station
    row: np.ndarray  # for each trace
    column: np.ndarray
    cell: np.ndarray  # its place in the flattened gathers
    own: Sites  # its receiver
    distance: np.ndarray  # its gather's offset


def _mean_by(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    return np.asarray((np.bincount(group, values.real) + 1j * np.bincount(group, values.imag)) / np.bincount(group))


def _runs(values: np.ndarray, length: float) -> np.ndarray:
    """Numbers for equal stretches of the values, none longer than that."""
    span = np.ptp(values) + 1e-6 * length
    return np.asarray((values - values.min()) / span * np.ceil(span / length)).astype(int)


def tiles(gathers: Gathers, scene: Scene, step: float) -> list[Tile]:
    """`step` is the group interval, m."""
    assert scene.on_map
    wavelength, cell, distance = scene.wavelength, np.arange(gathers.live.size), gathers.distances.ravel()
    gather = cell // gathers.live.shape[1]
    sources = Sites(gathers.sources, scene.on_map(gathers.sources)).select(gather)
    receivers = Sites(gathers.receivers.ravel(), scene.on_map(gathers.receivers.ravel()))
    streamer, shot = gathers.streamers[gather], np.unique(np.round(sources.places / step, 2), return_inverse=True)[1]
    station = np.round(receivers.places.real / step + 0.25).astype(int)
    sides = _mean_by(receivers.places, np.unique(streamer, return_inverse=True)[1]).imag
    strip = _runs(sides, TILE_WIDTH * wavelength)[np.unique(streamer, return_inverse=True)[1]]

    def cut(whole: np.ndarray) -> Iterator[Tile]:
        waiting = [whole]
        while waiting:
            own = waiting.pop()
            _, first, row = np.unique(shot[own], return_index=True, return_inverse=True)
            column = np.unique(station[own] * (streamer.max() + 1) + streamer[own], return_inverse=True)[1]
            shared = Sites(*(_mean_by(part[own], column) for part in receivers))
            stray = np.quantile(np.abs(receivers.places[own] - shared.places[column]), 0.95)
            if len(first) > 4 and stray > max(STRAY * wavelength, 0.6 * step):  # a feathered streamer sweeps sideways
                waiting += own[row >= len(first) // 2], own[row < len(first) // 2]
            else:
                guns = sources.select(own[first])
                yield Tile(guns, shared, row, column, cell[own], receivers.select(own), distance[own])

    block = _runs(shot, TILE_SHOTS) * (strip.max() + 1) + strip
    order, found = np.argsort(block, kind="stable"), []
    for own in np.split(order, 1 + np.flatnonzero(np.diff(block[order]))):
        run = _runs(station[own], TILE_STATIONS)
        found += [tile for value in np.unique(run) for tile in cut(own[run == value])]
    return found


class ArealSum(NamedTuple):
    scene: Scene
    fourier: DampedFourier
    step: float  # the group interval, m

    @property
    def backend(self) -> Backend:
        return self.fourier.backend

    def _aperture(self, tile: Tile, bounce: Bounce, top: float) -> tuple[Sites, np.ndarray]:
        """Bounce points, which lie up the floor's dip; and the area of each, with a taper."""
        floor, velocity = self.scene.floor, self.scene.velocity
        source, receiver = tile.sources.places[tile.row], tile.own.places
        centres = np.concatenate([source + share * (receiver - source) for share in bounce])
        cells = floor.cells(centres)
        path, sine = velocity * floor.time[cells], floor.slopes[cells] * velocity / 2
        sine = sine / np.maximum(1, np.abs(sine) / MAX_DIP_SINE)
        spots = np.r_[centres, centres - ORDERS * path * sine]
        fresnel = float(np.sqrt(np.median(path) * self.scene.wavelength))
        axes, weights = [], []
        for part, step in zip((spots.real, spots.imag), np.multiply(STEPS, velocity / top)):
            low, high = part.min() + INSIDE * fresnel, part.max() - INSIDE * fresnel
            axes.append(np.arange(low - TAPER * fresnel + step / 2, high + TAPER * fresnel, step))
            beyond = np.maximum(low - axes[-1], axes[-1] - high).clip(0) / (TAPER * fresnel)
            weights.append(step * np.cos(np.pi / 2 * beyond) ** 2)
        places = (axes[0][:, None] + 1j * axes[1]).ravel()
        assert self.scene.on_map
        return Sites(places, self.scene.on_map(places)), np.outer(*weights).ravel()

    def _sum(
        self,
        tile: Tile,
        legs: tuple[ArealLeg, ArealLeg],
        bounces: Sites,
        area: np.ndarray,
        frequencies: range,
        out: Array,
    ) -> None:
        """Adds to `out[frequency, source, receiver]`."""
        backend, start = self.backend, frequencies.start
        down, up = (
            Pairs.between(backend, *ends, self.scene.floor)
            for ends in ((tile.sources, bounces), (bounces, tile.receivers))
        )
        chunks = [
            slice(start + run.start, start + run.stop) for run in backend.batches(len(frequencies), 4 * up.floor.size)
        ]
        for chunk, rows, columns in zip(chunks, legs[0](down, backend.upload(area), chunks), legs[1](up, 1, chunks)):
            backend.matmul(rows, columns, out[chunk], beta=1)

    def _spectra(self, tile: Tile, legs: tuple[ArealLeg, ArealLeg], bounce: Bounce) -> Array:
        """`[frequency, trace]`. Each lower octave needs a quarter of the points."""
        backend, count, receivers = self.backend, len(self.fourier.laplace), len(tile.receivers.places)
        out = backend.zeros((count, len(tile.sources.places), receivers), backend.complex)
        edges = [0, *(count >> octave for octave in range(OCTAVES)[::-1])]
        for start, stop in pairwise(edges):
            bounces, area = self._aperture(tile, bounce, self.scene.passband.top * stop / count)
            for part in backend.batches(len(area), 4 * receivers):
                self._sum(tile, legs, bounces.select(part), area[part], range(start, stop), out)
        return out.reshape(count, -1).take(backend.index(tile.row * receivers + tile.column), axis=1)

    def __call__(self, gathers: Gathers, legs: tuple[ArealLeg, ArealLeg], bounce: Bounce, factor: np.ndarray) -> Array:
        """The sums as a volume like the gathers, times `factor[frequency]`."""
        backend, floor, velocity, dt = self.backend, self.scene.floor, self.scene.velocity, gathers.dt
        out = backend.zeros(gathers.traces.shape)

        def work(tile: Tile) -> None:
            spectra = self._spectra(tile, legs, bounce).swapaxes(0, 1) * backend.constant(factor)
            source, shared = tile.sources.select(tile.row), tile.receivers.select(tile.column)
            # From the receiver that stood in to the true one, as the floor's first multiple would move.
            square = (np.abs(shared.points - source.points) ** 2 - tile.distance**2) / (velocity * dt) ** 2
            there, here = (floor.at((source.places + end.places) / 2) for end in (shared, tile.own))
            traces = backend.warp(self.fourier.inverse(spectra), square, 2 * (there - here) / dt)
            out.reshape(-1, gathers.samples)[backend.index(tile.cell)] = traces

        backend.for_each(tiles(gathers, self.scene, self.step), work)
        return out
