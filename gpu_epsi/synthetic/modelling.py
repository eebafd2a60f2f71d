"""Model a line by finite differences, once with the sea surface and once without. Nothing here uses EPSI's operator."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from gpu_epsi.backends.host import in_parallel
from gpu_epsi.files.writing import new_segy
from gpu_epsi.synthetic.finite_differences import ABOVE, CELLS, COURANT, dipole_shot
from gpu_epsi.synthetic.presets import PRESETS, Preset

SPONGE, SPONGE_DECAY = 32, 160.0  # cells, and the damping rate at its outer edge, 1/s
MARGIN = 10  # stations beyond the spread that are recorded for the deghosting
LEAD, TAIL = 16, 12  # samples before time zero, where a zero-phase source begins, and after the record, for a taper
GRAZING = 0.2  # cosine at which the deghosting stops growing


@dataclass(frozen=True)
class ModelledLine:
    """`data[shot, offset, time]`, from `-reach` to `reach` stations, for one period of shots; `primaries` alike."""

    preset: Preset
    data: np.ndarray
    primaries: np.ndarray

    def traces(self, shot: np.ndarray, receiver: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The data and the true primaries between any stations."""
        index = shot % len(self.data), receiver - shot + self.data.shape[1] // 2
        return self.data[index], self.primaries[index]

    def cubes(self) -> tuple[np.ndarray, np.ndarray]:
        """The data and the true primaries as `[shot, receiver, time]`."""
        return self.traces(*np.indices((self.preset.stations,) * 2))

    def segy(self, shot: np.ndarray, receiver: np.ndarray, samples: np.ndarray) -> bytes:
        dx = self.preset.dx
        headers = {
            "record": shot + 1,
            "channel": receiver + 1,
            "offset": (receiver - shot) * dx,
            "sx": 100 * dx * shot,
            "gx": 100 * dx * receiver,
        }
        return new_segy(samples, round(1e6 * self.preset.dt), "MODELLED BY GPU-EPSI", scalar=-100, **headers)


def score(estimate: np.ndarray, primaries: np.ndarray) -> float:
    """The signal-to-noise ratio of estimated primaries, in dB."""
    signal, error = (
        float(np.einsum("i,i->", a.ravel(), a.ravel(), dtype=float)) for a in (primaries, estimate - primaries)
    )
    return 10 * math.log10(signal / error)


def _shot(preset: Preset, shot: int, first: int, last: int, free: bool, steps: int) -> np.ndarray:
    """`[depth, receiver, time]`: pressure one and two cells down, less that at their mirror images."""
    h = preset.dx / CELLS
    columns = np.arange(CELLS * first - SPONGE, CELLS * last + SPONGE + 1)
    rows = np.arange(-SPONGE - ABOVE, round(preset.depth / h) + SPONGE)
    velocity, density = preset.earth(h * columns, h * rows)
    time = preset.dt / steps * (np.arange((LEAD + preset.samples + TAIL) * steps) + 1 - LEAD * steps)
    source = np.cumsum(preset.wavelet(time)) / steps**2  # a dipole radiates the derivative of what is injected
    column = CELLS * (shot - first) + SPONGE
    out = dipole_shot((velocity.T, density.T), h, preset.dt, steps, (SPONGE, SPONGE_DECAY), source, column, free)
    return out[:, :, SPONGE:-SPONGE:CELLS].transpose(1, 2, 0)


def _ramp(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2


def _upgoing(gather: np.ndarray, preset: Preset) -> np.ndarray:
    """Divide out the receiver ghost of one cell's depth."""
    edge = np.minimum(np.arange(len(gather)), np.arange(len(gather))[::-1])
    size = tuple(scipy.fft.next_fast_len(2 * count, real=True) for count in gather.shape)
    total = np.fft.rfftfreq(size[1], preset.dt) / 1500 + 1e-9
    along = np.fft.fftfreq(size[0], preset.dx)[:, None]
    ghost = 2j * np.sin(
        2 * np.pi * preset.dx / CELLS * total * np.sqrt(np.maximum(1 - (along / total) ** 2, GRAZING**2))
    )
    spectrum = scipy.fft.rfft2(
        gather * _ramp(edge / MARGIN)[:, None] * _ramp(np.arange(gather.shape[1])[::-1] / TAIL), size
    )
    # Only waves that travel, within the source's band, can be divided safely.
    spectrum *= _ramp((1.5 - np.abs(along) / total) / 0.4) * _ramp((3.6 - 1500 * total / preset.frequency) / 0.6)
    upgoing = scipy.fft.irfft2(spectrum * ghost.conj() / (np.abs(ghost) ** 2 + 1e-3), size)
    return upgoing[: len(gather), : gather.shape[1]]


def model_line(preset: str | Preset, reach: int | None = None, raw: bool = False) -> ModelledLine:
    """Upgoing pressure at the surface, with no direct wave; or if `raw`, as a hydrophone one station deep records it.

    With `reach`, every shot is modelled to that offset in stations, which serves a line of any length.
    """
    preset = PRESETS[preset] if isinstance(preset, str) else preset
    fixed_spread = reach is None and preset.period >= preset.stations
    reach = preset.stations - 1 if reach is None else reach
    shots = preset.stations if fixed_spread else preset.period
    steps = math.ceil(max(1500, *(layer.velocity for layer in preset.layers)) * preset.dt * CELLS / preset.dx / COURANT)
    water = replace(preset, layers=(), depth=max(preset.depth, 375 * preset.samples * preset.dt))
    wide = reach + MARGIN
    direct_wave = [_shot(water, 0, -wide, wide, free, steps)[int(raw)] for free in (True, False)]
    volumes = np.zeros((2, shots, 2 * reach + 1, preset.samples), np.float32)

    def work(start: int, stop: int) -> None:
        for shot in range(start, stop):
            first, last = (0, preset.stations - 1) if fixed_spread else (shot - reach, shot + reach)
            span = slice(first - shot + reach, last - shot + reach + 1)
            for volume, free, wave in zip(volumes, (True, False), direct_wave):
                gather = _shot(preset, shot, first - MARGIN, last + MARGIN, free, steps)[int(raw)]
                gather -= wave[span.start : span.stop + 2 * MARGIN]
                gather = (
                    gather + direct_wave[0][span.start : span.stop + 2 * MARGIN] if raw else _upgoing(gather, preset)
                )
                volume[shot, span] = gather[MARGIN:-MARGIN, LEAD:-TAIL]

    in_parallel(shots, work)
    volumes /= np.abs(volumes).max()
    return ModelledLine(preset, volumes[0], volumes[1])
