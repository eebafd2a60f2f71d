"""Sail lines whose 3D wavefield is exact, by mirror sources.

The velocity is that of water everywhere, and plane steps in density reflect the same share at every angle.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft

from gpu_epsi.files.writing import new_segy
from gpu_epsi.synthetic.raw import WATER, RawPreset

FINE = 8  # places for an arrival within a sample
FAINTEST = 5e-4  # product of reflection coefficients
ORIGIN, HEADING = 512_000 + 6_100_000j, np.exp(0.9j)


class Plane(NamedTuple):
    normal: np.ndarray
    distance: float
    reflectivity: float

    def mirrored(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(points - 2 * (points @ self.normal - self.distance)[..., None] * self.normal)


SURFACE = Plane(np.array([0.0, 0, 1]), 0.0, -1.0)


@dataclass(frozen=True)
class SailPreset:
    """A point is x + iy, with the boat sailing along x from zero and y to port. Dips are in degrees."""

    shots: int = 100
    channels: int = 64
    samples: int = 450
    streamers: tuple[float, ...] = (-112.5, -37.5, 37.5, 112.5)
    guns: tuple[float, ...] = (-18.75, 18.75)
    water_depth: float = 300.0  # under the first shot
    dips: tuple[float, float] = (1.0, 5.0)  # along and across
    beds: int = 5
    bend: float = 0.0  # m by which the track winds to each side
    feathering: float = 3.0  # degrees, at the most
    layback: float = 100.0
    shot_spacing: float = 12.5
    spacing: float = 12.5
    tow_depths: tuple[float, float] = (5.0, 7.0)
    dt: float = 0.004
    seed: int = 0

    def floor(self, points: np.ndarray) -> np.ndarray:
        along, across = np.tan(np.radians(self.dips))
        return np.asarray(self.water_depth + along * points.real + across * points.imag)

    def planes(self) -> list[Plane]:
        rng = np.random.default_rng(self.seed)
        depths = self.water_depth + np.r_[0, np.cumsum(rng.uniform(90, 190, self.beds))]
        dips = np.array(self.dips) + np.r_[np.zeros((1, 2)), rng.normal(0, 0.6, (self.beds, 2)) * np.sign(self.dips)]
        normals = np.c_[-np.tan(np.radians(dips)), np.ones(len(dips))]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        shares = np.r_[0.3, rng.uniform(0.05, 0.1, self.beds) * rng.choice([-1, 1], self.beds)]
        return [Plane(normal, depth * normal[2], share) for normal, depth, share in zip(normals, depths, shares)]

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """`sources[shot]` and `receivers[shot, streamer, channel]`. The streamers follow the track, and a current."""

        def beside(along: np.ndarray, across: np.ndarray) -> np.ndarray:
            ahead = 1 + 1j * self.bend / 500 * np.cos(along / 500)
            return np.asarray(along + 1j * (self.bend * np.sin(along / 500) + across * ahead / np.abs(ahead)))

        along, behind = self.shot_spacing * np.arange(self.shots), self.spacing * np.arange(self.channels)
        drift = np.radians(self.feathering) * np.cos(along / 900 + self.seed)[:, None, None]
        across = np.array(self.streamers)[:, None] + behind * np.sin(drift)
        receivers = beside(along[:, None, None] - self.layback - behind * np.cos(drift), across)
        return beside(along, np.resize(self.guns, self.shots)), receivers


@dataclass(frozen=True)
class SailLine:
    """`data[shot, streamer, channel, time]`, and the surface multiples in them."""

    preset: SailPreset
    data: np.ndarray
    multiples: np.ndarray

    def headers(self, aside: complex = 0) -> dict[str, np.ndarray | float]:
        """With channel numbers that run on from one streamer to the next."""
        preset, (sources, receivers) = self.preset, self.preset.positions()
        shot, channel = np.indices((len(sources), receivers[0].size)).reshape(2, -1)
        source, receiver = (100 * (ORIGIN + HEADING * (end + aside)) for end in (sources[shot], receivers.ravel()))
        return {
            "record": shot + 1,
            "channel": channel + 1,
            "offset": np.abs(source - receiver) / 100,
            **{"sx": source.real, "sy": source.imag, "gx": receiver.real, "gy": receiver.imag},
            "scalar": -100,
            "depth_scalar": -100,
            "water_depth": 100 * preset.floor(sources)[shot],
            "source_depth": 100 * preset.tow_depths[0],
            "receiver_elevation": -100 * preset.tow_depths[1],
        }

    def segy(self, samples: np.ndarray | None = None, **headers: np.ndarray | float) -> bytes:
        traces = (self.data if samples is None else samples).reshape(-1, self.preset.samples)
        return new_segy(traces, round(1e6 * self.preset.dt), "MODELLED BY GPU-EPSI", **self.headers() | headers)

    def attenuation(self, removed: np.ndarray) -> np.ndarray:
        """The dB by which the multiples fell, with a gain of time: on each streamer, then on all. Harm counts too."""
        inside = slice(len(self.data) // 4, len(self.data) - len(self.data) // 8)  # the ends lack neighbours
        before, after = (
            ((part[inside] * np.arange(self.preset.samples)) ** 2).sum(axis=(0, 2, 3))
            for part in (self.multiples, removed.reshape(self.data.shape) - self.multiples)
        )
        return np.asarray(10 * np.log10(np.r_[before, before.sum()] / np.r_[after, after.sum()]))


def _images(
    preset: SailPreset, guns: np.ndarray, strength: float, order: int = 0
) -> Iterator[tuple[int, float, np.ndarray]]:
    """Each path below these `guns[..., xyz]`: its bounces at the surface, its strength and where it seems to begin."""
    for plane in preset.planes():
        image, share = plane.mirrored(guns), strength * plane.reflectivity
        if abs(share) > FAINTEST and image[..., 2].min() < WATER[0] * preset.dt * preset.samples:
            yield order, share, image
            yield from _images(preset, SURFACE.mirrored(image), -share, order + 1)


def model_sail(preset: SailPreset, noise: float = 0.1) -> SailLine:
    """`noise` is over the level of the last events."""
    sources, receivers = preset.positions()
    gun = np.stack([sources.real, sources.imag, np.full(len(sources), preset.tow_depths[0])], axis=1)
    guns, padded = np.stack([gun, SURFACE.mirrored(gun)], axis=1), scipy.fft.next_fast_len(preset.samples + 200, True)
    orders, shares, images = map(
        np.array, zip((0, 0.5, guns), *_images(preset, guns, 1.0))
    )  # the direct wave has one ghost
    wavelet = RawPreset(0, 0, 0, 0, 0, preset.seed).source(2j * np.pi * np.fft.rfftfreq(padded, preset.dt) + 1e-9)
    volumes, count = np.zeros((2, *receivers.shape, preset.samples), np.float32), receivers[0].size
    ghost = np.array([1.0, -1.0])
    for shot, spread in enumerate(receivers.reshape(len(sources), -1)):
        image = images[:, shot, :, None, None]  # [path, gun's side, hydrophone's side, trace]
        aside = np.abs(image[..., 0] + 1j * image[..., 1] - spread)
        distance = np.hypot(aside, image[..., 2] - preset.tow_depths[1] * ghost[:, None])
        size = shares[:, None, None, None] * np.outer(ghost, ghost)[..., None] / distance
        place, late = np.divmod(distance / (WATER[0] * preset.dt) * FINE, 1)
        cell = ((orders > 0)[:, None, None, None] * count + np.arange(count)) * padded * FINE + place.astype(int)
        heard, spikes = place < (preset.samples + 20) * FINE, np.zeros(2 * count * padded * FINE, np.float32)
        for step, share in enumerate((1 - late, late)):
            np.add.at(spikes, cell[heard] + step, (size * share)[heard].astype(np.float32))
        spectra = scipy.fft.rfft(spikes.reshape(2 * count, -1))[:, : len(wavelet)] * wavelet
        volumes[:, shot] = scipy.fft.irfft(spectra, padded)[:, : preset.samples].reshape(volumes[:, shot].shape)
    data = volumes.sum(axis=0)
    hiss = np.random.default_rng(preset.seed).standard_normal(data.shape, np.float32)
    return SailLine(preset, data + np.float32(noise * data[..., -preset.samples // 4 :].std()) * hiss, volumes[1])
