"""A source over a sea floor and flat beds, in plane waves: the few unknowns that the layered inversion fits."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_epsi.backends import elementary
from gpu_epsi.backends.interface import Array, Backend

QUALITY = 130.0  # of soft sediments' absorption
HYDROPHONES = 4  # stand for a group


def spike_spectra(laplace: np.ndarray, times: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`[..., frequency]` of the sums of spikes `[..., spike]`, for evenly spaced `laplace`.

    Each exponential is one at a coarse step in frequency times one at a fine step, so few need be computed.
    """
    stride = math.isqrt(len(laplace))
    coarse = sizes[..., None, :] * np.exp(-laplace[::stride, None] * times[..., None, :])
    fine = np.exp(times[..., None] * (laplace[0] - laplace[:stride]))
    return np.asarray(coarse @ fine).reshape(*times.shape[:-1], -1)[..., : len(laplace)]


class Shallow(NamedTuple):
    """The sea floor's and the acquisition's parameters."""

    floor: float  # two-way time, s
    velocity: float  # just below the floor, m/s
    shear: float
    density: float  # over the water's
    source_depth: float
    receiver_depth: float
    group: float  # length, m
    water_velocity: float
    offset_error: float  # m, to be added to the headers' signed offsets

    def direct_wave(self, laplace: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """`[offset, frequency]`, for a source of one."""
        along = np.abs(offsets)[:, None] + self.group * ((np.arange(HYDROPHONES) + 0.5) / HYDROPHONES - 0.5)
        gun, mirror = (
            np.hypot(along, self.receiver_depth + side * self.source_depth) + 1e-4 * self.group for side in (-1, 1)
        )
        return spike_spectra(
            laplace, np.c_[gun, mirror] / self.water_velocity, np.c_[1 / gun, -1 / mirror] / HYDROPHONES
        )


def highest_wavenumber(top: float, floor: float, velocity: float) -> float:
    """Of the waves up to `top` hertz, with those evanescent ones that still reach a floor of this time."""
    return (2 * np.pi * top + 2 / floor) / velocity


class Waves(NamedTuple):
    """A grid `[wavenumber, frequency]`, on the host or on a device."""

    xp: Any
    laplace: Array  # [1, frequency]
    wavenumber: Array  # [wavenumber, 1]
    water: Array  # the vertical wavenumber in the water, as a rate of decay
    lossy: Array  # the square of `laplace` in the sediments, whose velocities hold at the dominant frequency

    @classmethod
    def of(
        cls, backend: Backend, laplace: np.ndarray, wavenumbers: np.ndarray, velocity: float, period: float
    ) -> "Waves":
        s, k = backend.upload(laplace[None]), backend.upload(wavenumbers[:, None])
        lossy = backend.upload((laplace * (1 - np.log(laplace * period / (2 * np.pi)) / (np.pi * QUALITY)))[None] ** 2)
        return cls(backend.xp, s, k, elementary.sqrt(backend.xp, (s / velocity) ** 2 + k * k), lossy)

    def rate(self, velocity: float) -> Array:
        """A bed of vertical time t multiplies a plane wave by exp(-t rate)."""
        return elementary.sqrt(self.xp, self.lossy + (self.wavenumber * velocity) ** 2)

    def reflection(self, shallow: Shallow) -> Array:
        """Of water on an elastic half-space (Brekhovskikh, 1980)."""
        squared = -((self.wavenumber * shallow.shear) ** 2) / self.lossy
        converted = 4 * squared * (1 - squared)
        pressure, shear = ((self.rate(speed) / speed) for speed in (shallow.velocity, shallow.shear))
        ratio = shallow.density * self.water * ((1 - converted) / pressure + converted / shear)
        return (ratio - 1) / (ratio + 1)

    def ghosts(self, shallow: Shallow) -> Array:
        """A point source and a group of hydrophones, each with its mirror image."""
        gun, cable = (
            elementary.exp(self.xp, depth * self.water) for depth in (shallow.source_depth, shallow.receiver_depth)
        )
        half = self.wavenumber * (shallow.group / 2) + 1e-6
        return (gun - 1 / gun) * (cable - 1 / cable) / self.water * (self.xp.sin(half) / half)


@dataclass(frozen=True)
class LayeredEarth:
    shallow: Shallow
    step: float  # s between beds, and between the taps of the wavelet
    edges: np.ndarray  # the beds between which `velocities` hold
    velocities: np.ndarray
    reflectivity: np.ndarray  # [bed]
    wavelet: np.ndarray
    first_lag: int
    datum: float  # the time that the scene gave the floor under the fitted gather, s

    @property
    def depth(self) -> float:
        """The time of the last bed below the floor, s."""
        return self.step * len(self.reflectivity)

    def source(self, laplace: np.ndarray) -> np.ndarray:
        return spike_spectra(laplace, self.step * (self.first_lag + np.arange(len(self.wavelet))), self.wavelet)

    def beds(self, waves: Waves, reflectivity: np.ndarray) -> Array:
        """The response of beds of these strengths, without the floor."""
        beds, strengths = 0 * waves.water, reflectivity.tolist()
        for velocity, top, bottom in list(zip(self.velocities.tolist(), self.edges, self.edges[1:]))[::-1]:
            through = elementary.exp(waves.xp, -self.step * waves.rate(velocity))
            for strength in strengths[top:bottom][::-1]:
                beds += strength
                beds *= through
        return beds

    def below_floor(self, backend: Backend, waves: Waves, fade: float) -> Array:
        """The response of the floor and the beds, of which this last share fades out."""
        count, out = len(self.reflectivity), backend.zeros(waves.water.shape, backend.complex)
        strengths = self.reflectivity * np.clip((count - np.arange(count)) / (fade * count), 0, 1)

        def respond(rows: slice) -> None:
            some = waves._replace(wavenumber=waves.wavenumber[rows], water=waves.water[rows])
            floor, beds = some.reflection(self.shallow), self.beds(some, strengths)
            out[rows] = (floor + beds) / (1 + floor * beds)

        backend.for_each(backend.batches(len(out), 16 * out.shape[1]), respond)
        return out
