"""Raw streamer records over flat layers, exact for a point source, by the reflectivity method.

They hold what a boat records: an air gun's bubble, both ghosts, the direct wave, refractions, absorption and noise.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.signal import butter, freqs
from scipy.special import j0

from gpu_epsi.files.writing import new_segy

WATER = (1490.0, 1000.0)  # m/s and kg/m^3
TOP = 115.0  # Hz
QUALITY = 150.0
WRAP_LOSS = 4.5  # e-folds


@dataclass(frozen=True)
class RawPreset:
    water_depth: float
    near_offset: float
    spacing: float
    channels: int
    samples: int
    seed: int = 0
    beds: int = 60
    source_depth: float = 5.0
    receiver_depth: float = 7.0
    shot_spacing: float = 25.0
    dt: float = 0.004
    hydrophones: int = 5  # spread evenly over each group
    shear_ratio: float = 0.0  # of the velocities at the sea floor, from where it tends to a half; zero is acoustic

    @property
    def offsets(self) -> np.ndarray:
        return self.near_offset + self.spacing * np.arange(self.channels)

    def layers(self) -> np.ndarray:
        """`[layer, (thickness, velocity, density)]` below the sea floor: a trend, thin beds and a few strong steps."""
        rng = np.random.default_rng(self.seed)
        times = rng.dirichlet(np.full(self.beds, 1.5)) * (self.samples * self.dt - 2 * self.water_depth / WATER[0])
        age = np.cumsum(times) - times
        steps = np.cumsum(rng.normal(60, 160, self.beds) * (rng.random(self.beds) < 0.1) * (age > 0.15))
        grain = rng.normal(0, 0.02, (2, self.beds)) * np.minimum(1, 0.3 + 2 * age)
        velocity = np.maximum((1700 + 550 * age + steps) * (1 + grain[0]), 1580)
        return np.stack([velocity * times / 2, velocity, (1850 + 200 * age) * (1 + grain[1])], axis=1)

    def source(self, laplace: np.ndarray) -> np.ndarray:
        """A pulse and its bubble, through the recorder's filters. Time zero is at the pulse."""
        period = np.random.default_rng(self.seed + 1).uniform(0.09, 0.125)
        ringing = np.exp(-laplace * period)
        spectrum = 1 + 0.7 * ringing / (1 - 0.45 * ringing) / (1 + laplace / 110) ** 2
        for order, corner, kind in ((14, 62, "low"), (3, 5, "high"), (1, 28, "low")):
            spectrum = spectrum * freqs(*butter(order, 2 * np.pi * corner, kind, analog=True), laplace / 1j)[1]
        return np.asarray(spectrum * np.exp(0.025 * laplace))


RAW_PRESETS = {
    "shoal": RawPreset(40, 90, 12.5, 72, 400),
    "platform": RawPreset(85, 125, 12.5, 84, 500),
    "slope": RawPreset(320, 225, 25, 64, 650, source_depth=6, receiver_depth=9),
    "basin": RawPreset(780, 150, 12.5, 96, 800, source_depth=7, receiver_depth=9),
}


@dataclass(frozen=True)
class RawLine:
    """`data[shot, channel, time]`, and the surface multiples in them."""

    data: np.ndarray
    multiples: np.ndarray
    offsets: np.ndarray
    water_depth: np.ndarray  # [shot]
    shot_spacing: float
    dt: float
    tow_depths: tuple[float, float]  # of the gun and the streamer

    def recorded(self, noise: float = 0.2, seed: int = 0) -> "RawLine":
        """With guns and channels that differ a little, and swell and ambient noise of `noise` times the last events."""
        rng, (shots, channels, samples) = np.random.default_rng(seed), self.data.shape
        frequencies = np.fft.rfftfreq(2 * samples, self.dt)
        firing = np.exp(
            rng.normal(0, 0.04, (shots, 1, 1)) + 2j * np.pi * frequencies * rng.normal(0, 4e-4, (shots, 1, 1))
        )
        response = firing * rng.normal(1, 0.03, (channels, 1))
        data, multiples = (
            scipy.fft.irfft(scipy.fft.rfft(part, 2 * samples) * response)[..., :samples]
            for part in (self.data, self.multiples)
        )
        colour = np.exp(-((frequencies / 75) ** 8)) + 25 * np.exp(-(((frequencies - 2) / 1.2) ** 2))
        hiss = scipy.fft.irfft(scipy.fft.rfft(rng.standard_normal((shots, channels, 2 * samples))) * colour)
        data += noise * data[:, : channels // 2, -samples // 5 :].std() * hiss[..., :samples]
        arrays = data.astype(np.float32), multiples.astype(np.float32)
        return RawLine(*arrays, self.offsets, self.water_depth, self.shot_spacing, self.dt, self.tow_depths)

    def segy(self, samples: np.ndarray | None = None, depths: bool = True, **headers: np.ndarray | float) -> bytes:
        samples = self.data if samples is None else samples
        shot, channel = np.indices(self.data.shape[:2]).reshape(2, -1)
        source = 10_000 + self.shot_spacing * shot
        fields: dict[str, np.ndarray | float] = {
            "record": shot + 1,
            "channel": channel + 1,
            "offset": -self.offsets[channel],
            "sx": 100 * source,
            "gx": 100 * (source - self.offsets[channel]),
            "scalar": -100,
            "depth_scalar": -100,
            "water_depth": 100 * depths * self.water_depth[shot],
            "source_depth": 100 * depths * self.tow_depths[0],
            "receiver_elevation": -100 * depths * self.tow_depths[1],
        }
        return new_segy(
            samples.reshape(len(shot), -1), round(1e6 * self.dt), "MODELLED BY GPU-EPSI", **fields | headers
        )

    def attenuation(self, removed: np.ndarray) -> float:
        """The dB by which the multiples fell, with a gain of time, where a stack would use them. Harm counts too."""
        time = self.dt * np.arange(self.data.shape[2])
        mute = np.hypot(2 * self.water_depth[:, None] / WATER[0], self.offsets / 1150)[..., None] + 0.1
        weight = time * (time > mute)
        inside = slice(len(self.data) // 4, len(self.data) - len(self.data) // 8)  # the ends lack neighbours
        before, after = (
            np.linalg.norm((weight * part)[inside])
            for part in (self.multiples, removed.reshape(self.data.shape) - self.multiples)
        )
        return float(20 * np.log10(before / after))


def _reflectivity(layers: np.ndarray, laplace: np.ndarray, wavenumber: np.ndarray, lossy: bool) -> np.ndarray:
    """At the sea floor, by the recursion of the input impedance from the deepest layer up."""
    slow = laplace * (laplace / (2 * np.pi * 30)) ** (-lossy / (np.pi * QUALITY))  # Kjartansson (1979)
    impedance = None
    for thickness, velocity, density in layers[::-1].tolist():
        rate = np.sqrt(wavenumber**2 + (slow / velocity) ** 2)
        own = density / rate
        if impedance is not None:
            echo = (impedance - own) / (impedance + own) * np.exp(-2 * thickness * rate)
            own = own * (1 + echo) / (1 - echo)
        impedance = own
    water = WATER[1] / np.sqrt(wavenumber**2 + (laplace / WATER[0]) ** 2)
    return np.asarray((impedance - water) / (impedance + water))


def _elastic_reflectivity(
    layers: np.ndarray, ratios: np.ndarray, laplace: np.ndarray, wavenumber: np.ndarray
) -> np.ndarray:
    """As `_reflectivity`, with the 2 x 2 impedance between traction and displacement."""
    slow = (laplace * (laplace / (2 * np.pi * 30)) ** (-1 / (np.pi * QUALITY))).astype(complex)
    k, impedance = wavenumber.astype(float), None
    for (thickness, velocity, density), ratio in zip(layers[::-1].tolist(), ratios[::-1].tolist()):
        p, s = (np.sqrt(k**2 + (slow / speed) ** 2) for speed in (velocity, ratio * velocity))
        rigidity = density * (ratio * velocity * laplace / slow) ** 2

        def waves(sign: int, p: np.ndarray = p, s: np.ndarray = s, rigidity: np.ndarray = rigidity) -> list[np.ndarray]:
            """Displacement and traction `[wave, component, (P, S)]`, going down (-1) or up."""
            motion = np.array([[k, sign * s], [sign * p, k]])
            traction = rigidity * np.array([[2 * sign * k * p, k**2 + s**2], [k**2 + s**2, 2 * sign * k * s]])
            return [np.moveaxis(part, 2, 0) for part in (motion, traction)]

        (down, down_traction), (up, up_traction) = waves(-1), waves(1)
        echo = np.zeros((len(k), 2, 2))
        if impedance is not None:
            decay = np.exp(-thickness * np.stack([p, s], axis=1))
            echo = -np.linalg.solve(up_traction - impedance @ up, down_traction - impedance @ down)
            echo = decay[:, :, None] * echo * decay[:, None, :]
        impedance = (down_traction + up_traction @ echo) @ np.linalg.inv(down + up @ echo)
    assert impedance is not None
    normal = impedance[:, 1, 1] - impedance[:, 1, 0] * impedance[:, 0, 1] / impedance[:, 0, 0]  # water takes no shear
    water = -WATER[1] * laplace**2 / np.sqrt(k**2 + (laplace / WATER[0]) ** 2)
    return np.asarray((normal - water) / (normal + water))


def model_raw(preset: str | RawPreset, shots: int = 1, layers: np.ndarray | None = None) -> RawLine:
    """Without noise. Given `layers`, as `RawPreset.layers`, replace the preset's and absorb nothing."""
    preset = RAW_PRESETS[preset] if isinstance(preset, str) else preset
    padded, offsets = scipy.fft.next_fast_len(preset.samples * 5 // 4, real=True), preset.offsets
    frequencies = np.fft.rfftfreq(padded, preset.dt)
    laplace = WRAP_LOSS / (padded * preset.dt) + 2j * np.pi * frequencies[frequencies < TOP]
    step = 2 * np.pi / (2 * np.abs(offsets).max() + 3000 * preset.samples * preset.dt)
    beyond = 4 / preset.water_depth  # waves of larger wavenumbers die out in the water
    wavenumbers = step * (0.5 + np.arange(int((2 * np.pi * TOP / WATER[0] + beyond) / step)))
    row, column = np.nonzero(wavenumbers < laplace.imag[:, None] / WATER[0] + beyond)
    s, k = laplace[row].astype(np.complex64), wavenumbers[column].astype(np.float32)
    rate = np.sqrt(k**2 + (s / WATER[0]) ** 2)
    beds = preset.layers() if layers is None else layers
    if preset.shear_ratio:
        ratios = 0.5 + (preset.shear_ratio - 0.5) * np.exp(-(np.cumsum(beds[:, 0]) - beds[:, 0]) / 600)
        earth = _elastic_reflectivity(beds, ratios, s, k)
    else:
        earth = _reflectivity(beds, s, k, layers is None)
    earth *= np.exp(-2 * preset.water_depth * rate)
    primaries = 4 * np.sinh(rate * preset.source_depth) * np.sinh(rate * preset.receiver_depth) / rate * earth
    along = np.abs(
        offsets + preset.spacing * ((np.arange(preset.hydrophones)[:, None] + 0.5) / preset.hydrophones - 0.5)
    )
    rings = np.mean([j0(np.outer(wavenumbers, row)) for row in along], axis=0) * (wavenumbers * step)[:, None]

    def at_offsets(waves: np.ndarray) -> np.ndarray:
        plane = np.zeros((len(laplace), len(wavenumbers)), complex)
        plane[row, column] = waves
        return plane @ rings

    def traces(spectra: np.ndarray) -> np.ndarray:
        damped = scipy.fft.irfft(spectra.T * preset.source(laplace), padded)[:, : preset.samples]
        return np.asarray(damped * np.exp(WRAP_LOSS / padded * np.arange(preset.samples)))

    gun, mirror = (np.hypot(along[:, None], preset.receiver_depth + side * preset.source_depth) for side in (-1, 1))
    slowness = laplace[:, None] / WATER[0]
    direct_wave = (np.exp(-slowness * gun) / gun - np.exp(-slowness * mirror) / mirror).mean(axis=0)
    multiples = traces(at_offsets(-primaries * earth / (1 + earth)))
    data = traces(at_offsets(primaries) + direct_wave) + multiples
    arrays = (np.tile(part.astype(np.float32), (shots, 1, 1)) for part in (data, multiples))
    depths = preset.source_depth, preset.receiver_depth
    return RawLine(
        next(arrays), next(arrays), offsets, np.full(shots, preset.water_depth), preset.shot_spacing, preset.dt, depths
    )
