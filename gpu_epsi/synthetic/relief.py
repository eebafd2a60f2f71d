"""Raw streamer lines over structure, by 2D finite differences. A gain makes the line source spread as a point does."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.fft

from gpu_epsi.backends.host import in_parallel, thread_count
from gpu_epsi.progress import Progress, silent
from gpu_epsi.synthetic.finite_differences import ABOVE, CELLS, COURANT, dipole_shot
from gpu_epsi.synthetic.raw import WATER, RawLine, RawPreset

SPONGE, SPONGE_DECAY = 28, 170.0  # cells, and the damping rate at its outer edge, 1/s
MARGIN = 8  # groups beyond the spread
LEAD = 12  # samples before time zero
HIGH_CUT = 36.0  # Hz; the grid carries no more


@dataclass(frozen=True)
class ReliefPreset:
    """The water deepens from the first of `water_depths` to the last; beds follow the floor less with depth."""

    water_depths: tuple[float, ...]
    shots: int
    channels: int = 48
    samples: int = 330
    near: int = 7  # groups
    step: int = 2  # groups between shots
    roughness: float = 4.0  # m
    beds: int = 14
    seed: int = 0
    spacing: float = 12.5
    dt: float = 0.004

    def floor(self, x: np.ndarray) -> np.ndarray:
        """`x` is in metres from the first shot."""
        knots = np.linspace(0, self.step * self.spacing * self.shots, len(self.water_depths))
        trend = np.mean(
            [np.interp(x + shift, knots, self.water_depths) for shift in np.linspace(-100, 100, 21)], axis=0
        )
        phases = np.random.default_rng(self.seed).uniform(0, 2 * np.pi, 2)
        return np.asarray(trend + self.roughness * (np.sin(x / 130 + phases[0]) + 0.3 * np.sin(x / 53 + phases[1])))

    def earth(self, x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Velocity and density `[z, x]`."""
        rng, floor = np.random.default_rng(self.seed + 1), self.floor(x)
        velocity, density = (np.full((len(z), len(x)), value) for value in WATER)
        burials = np.r_[0, np.sort(rng.uniform(40, 900 * self.samples * self.dt, self.beds))]
        for burial in burials:
            fold = 0.06 * min(burial, 400) * np.sin(x / rng.uniform(250, 600) + rng.uniform(0, 7))
            share = np.clip((z[:, None] - (floor + burial + fold)) / (z[1] - z[0]) + 0.5, 0, 1)
            grain = rng.normal(1, 0.035 * (burial > 0), 2)
            velocity += share * ((1700 + 0.8 * min(burial, 1200)) * grain[0] - velocity)
            density += share * ((1850 + 0.3 * min(burial, 1200)) * grain[1] - density)
        return velocity, density


RELIEF_PRESETS = {"canyon": ReliefPreset((110, 150, 230, 190), shots=56)}


def _shot(preset: ReliefPreset, shot: int, free: bool, water_only: bool = False) -> np.ndarray:
    """`[channel, time]`: pressure one cell down less that at its mirror image, from a dipole."""
    h, far = preset.spacing / CELLS, preset.near + preset.channels - 1
    columns = np.arange(-CELLS * (far + MARGIN) - SPONGE, CELLS * MARGIN + SPONGE + 1)
    x = preset.step * preset.spacing * shot + h * columns
    floor = float(preset.floor(x).min())
    bottom = floor + 1050 * max(preset.samples * preset.dt - 2 * floor / WATER[0], 0.1)
    rows = np.arange(-SPONGE - ABOVE, round(bottom / h) + SPONGE)
    earth = preset.earth(x, h * rows - 1e5 * water_only)
    steps = math.ceil(3100 * preset.dt / h / COURANT)
    dt = preset.dt / steps
    length = (LEAD + preset.samples) * steps
    omega = 2 * np.pi * np.fft.rfftfreq(4 * length, dt)[1:]
    gun = RawPreset(0, 0, 0, 0, 0, preset.seed).source(1j * omega) * np.exp(
        -((omega / (2 * np.pi * HIGH_CUT)) ** 4) / 2
    )
    source = scipy.fft.irfft(np.r_[0, gun * np.exp(-1j * omega * LEAD * preset.dt)])[:length]
    out = dipole_shot(earth, h, preset.dt, steps, (SPONGE, SPONGE_DECAY), source, int(-columns[0]), free)
    groups = -columns[0] - CELLS * (preset.near + np.arange(preset.channels))
    return np.asarray(out[LEAD:, 0][:, groups].T)


def model_relief(preset: str | ReliefPreset, progress: Progress = silent) -> RawLine:
    """Without noise. The gun and the streamer lie one cell deep."""
    preset = RELIEF_PRESETS[preset] if isinstance(preset, str) else preset
    volumes = np.zeros((2, preset.shots, preset.channels, preset.samples), np.float32)
    direct_wave = [_shot(preset, 0, free, water_only=True) for free in (True, False)]

    def work(first: int, start: int, stop: int) -> None:
        for shot in range(first + start, first + stop):
            volumes[:, shot] = [_shot(preset, shot, free) for free in (True, False)]

    batch = 4 * thread_count()
    for first in range(0, preset.shots, batch):
        progress(first / preset.shots, "modelling a line by finite differences")
        in_parallel(min(batch, preset.shots - first), partial(work, first))
    gain = (1 / np.sqrt(np.arange(preset.samples) + 1.0) / np.abs(volumes).max()).astype(np.float32)
    multiples = (volumes[0] - direct_wave[0]) - (volumes[1] - direct_wave[1])
    offsets, spacing = preset.spacing * (preset.near + np.arange(preset.channels)), preset.step * preset.spacing
    depths, tow = preset.floor(spacing * np.arange(preset.shots)), preset.spacing / CELLS
    return RawLine(volumes[0] * gain, multiples * gain, offsets, depths, spacing, preset.dt, (tow, tow))
