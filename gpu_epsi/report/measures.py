"""How much went, and how much still repeats: measured under the report's gain, so that all times count alike."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from gpu_epsi.report.figures import Along
from gpu_epsi.report.sampling import Sampler
from gpu_epsi.report.views import View
from gpu_epsi.wavefield.measures import evenly

SHOTS, TRACES, CORRELATED = 60, 24, 200
FIRST_MULTIPLE, GUIDED_SPEED = 1.9, 0.8  # of the floor's time, and of the water's velocity
LAGS = np.linspace(0, 2.6, 521)  # over the floor's time
SIDE_LOBE = (0.85, 1.15)


def _fall(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """dB, or NaN where there is nothing."""
    return np.where(before > 0, 10 * np.log10((before + 1e-30) / (after + 1e-30)), np.nan)


class Attenuation(NamedTuple):
    """The fall in energy, dB, from the first multiple on and outside the guided waves."""

    overall: float
    by_time: np.ndarray
    label: str
    curves: dict[str, tuple[np.ndarray, np.ndarray]]  # along the line, for each streamer; or along one gather
    spectra: np.ndarray  # [before, after or removed; frequency]: their power


def attenuation(sampler: Sampler) -> Attenuation:
    geometry, along = sampler.geometry, Along.of(sampler.geometry)
    single, streamers = len(geometry.shots) == 1, np.unique(geometry.layout["streamer"])
    by_time, powers, curves = [], [], {}
    for streamer in streamers:
        line, places, sums = geometry.select(geometry.layout["streamer"] == streamer), [], []
        for shot in line.shots[evenly(len(line.shots), max(12, SHOTS // len(streamers)))]:
            own = np.flatnonzero(line.shot == shot)
            gather = line.select(own[np.argsort(line.offset[own])][evenly(len(own), 20 * TRACES if single else TRACES)])
            pair, floor, travel = sampler.read(gather), sampler.floor(gather), gather.distance / sampler.water_velocity
            start = np.maximum(np.hypot(FIRST_MULTIPLE * floor, travel), np.hypot(floor, travel / GUIDED_SPEED))
            pair = pair * sampler.gain(pair[0]) * (sampler.dt * np.arange(pair.shape[2]) > start[:, None])
            by_time.append((pair**2).sum(axis=1))
            powers.append((np.abs(scipy.fft.rfft([*pair, pair[0] - pair[1]])) ** 2).sum(axis=1))
            places.append(gather.signed_distance if single else along.at(np.array([shot])))
            sums.append((pair**2).sum(axis=2) if single else (pair**2).sum(axis=(1, 2))[:, None])
        curves[f"Streamer {streamer + 1}"] = np.concatenate(places), _fall(*np.concatenate(sums, axis=1))
    total = np.sum(by_time, axis=0)
    smoothed = uniform_filter1d(total, max(1, round(4 * sampler.period / sampler.dt))) * (total[0] > 0)
    overall = float(np.nan_to_num(_fall(*total.sum(axis=1))))
    return Attenuation(
        overall, _fall(*smoothed.clip(0)), "Offset (m)" if single else along.label, curves, np.sum(powers, axis=0)
    )


class Ringing(NamedTuple):
    view: View  # autocorrelations of near traces
    means: np.ndarray  # [before or after, lag], at `LAGS`

    @property
    def side_lobes(self) -> list[float]:
        """Before and after, at the water layer's period."""
        return list(np.abs(self.means[:, (SIDE_LOBE[0] < LAGS) & (SIDE_LOBE[1] > LAGS)]).max(axis=1))


def ringing(sampler: Sampler) -> Ringing:
    geometry, along = sampler.geometry, Along.of(sampler.geometry)
    near = sampler.near.select(np.argsort(sampler.near.shot)[evenly(len(sampler.near.shot), CORRELATED)])
    label, span = along.label, along.span(near.shot)
    if len(near.trace) < 8:
        near = geometry.select(np.argsort(geometry.distance)[: max(8, len(geometry.trace) // 8)])
        label, span = "Offset (m)", (near.distance.min(), near.distance.max())
    pair, floor = sampler.read(near), sampler.floor(near)
    samples, start = pair.shape[2], np.hypot(floor, near.distance / sampler.water_velocity) - sampler.period
    pair = pair * sampler.gain(pair[0]) * (sampler.dt * np.arange(samples) > start[:, None])
    lagged = scipy.fft.irfft(np.abs(scipy.fft.rfft(pair, 2 * samples)) ** 2)[..., :samples]
    lagged /= lagged[..., :1] + 1e-30
    lags = sampler.dt * np.arange(samples)
    means = np.array(
        [
            np.mean([np.interp(LAGS * time, lags, row, right=0) for time, row in zip(floor, part)], axis=0)
            for part in lagged
        ]
    )
    shown = int(np.clip(LAGS[-1] * floor.max(), 12 * sampler.period, lags[-1]) / sampler.dt) + 1
    return Ringing(
        View(
            "Autocorrelations",
            label,
            span,
            lagged[0, :, :shown],
            lagged[1, :, :shown],
            shown * sampler.dt / sampler.period,
        ),
        means,
    )
