"""A short streamer line, and ways to spoil its traces."""

import numpy as np

import gpu_epsi
from gpu_epsi import Settings
from gpu_epsi.api.arrays import surveyed
from gpu_epsi.pipeline.preparation import prepared

SHOTS, CHANNELS = 26, 31
SHOT, CHANNEL = np.indices((SHOTS, CHANNELS))


def solve(data, **choices):
    return gpu_epsi.estimate_primaries(
        data, 0.004, 12.5, near_offset=100, shot_spacing=12.5, settings=Settings(**choices)
    )


def spoilt(data, where, fault):
    rng, data, rms, peak = np.random.default_rng(1), data.copy(), data.std(), np.abs(data).max()
    count, samples = data[where].shape
    spikes = np.zeros((count, samples))
    spikes[np.arange(count), rng.integers(0, samples, count)] = peak * rng.choice([-100, 2], count)
    data[where] = {
        "reversed": -data[where],
        "weak": 0.03 * data[where],
        "strong": 8 * data[where],
        "biased": data[where] + 0.1 * peak,
        "spiky": data[where] + spikes,
        "noisy": data[where] + 5 * rms * rng.standard_normal((count, samples)),
        "humming": data[where] + 5 * rms * np.sin(2 * np.pi * (0.2 * np.arange(samples) + rng.random((count, 1)))),
        "dead": 0.02 * rms * rng.standard_normal((count, samples)),
    }[fault]
    return data


def examined(data, dx=12.5, near=100, shot_spacing=12.5, **choices):
    return prepared(surveyed(data, 0.004, dx, None, near, shot_spacing, True).line, Settings(**choices), [])
