"""Midpoint gathers of a few events, each a Ricker wavelet at its exact time."""

import numpy as np

DT = 0.004
HYPERBOLAS = ((0.3, 1560, 1.0), (0.52, 1800, -0.8), (0.75, 2100, 0.9), (0.98, 2460, 0.7), (1.2, 2820, -1.0))


def event(arrivals: np.ndarray, samples: int, frequency: float = 25.0) -> np.ndarray:
    """`[trace, time]`."""
    phase = (np.pi * frequency * (DT * np.arange(samples) - arrivals[:, None])) ** 2
    return np.asarray((1 - 2 * phase) * np.exp(-phase))


def hyperbolas(offsets: np.ndarray, samples: int = 375) -> np.ndarray:
    return np.sum([size * event(np.hypot(time, offsets / speed), samples) for time, speed, size in HYPERBOLAS], axis=0)


def linear_noise(offsets: np.ndarray, samples: int = 375) -> np.ndarray:
    """Another boat's shot, which rings, arrives from astern, and is three times as strong as the reflections."""
    return np.sum([3 * (-0.8) ** n * event(0.95 + 0.07 * n - offsets / 1700, samples, 18) for n in range(4)], axis=0)


def corrected_gather(offsets: np.ndarray, samples: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Primaries and multiples after moveout. Sizes change with offset, and the curves are no exact parabolas."""
    rng, far, end = np.random.default_rng(seed), offsets / offsets.max(), DT * samples

    def events(count: int, earliest: float, moveouts: tuple[float, float]) -> np.ndarray:
        total = np.zeros((len(offsets), samples))
        for time, moveout, size, change in rng.uniform(
            (earliest, moveouts[0], -1, -0.4), (0.9 * end, moveouts[1], 1, 0.2), (count, 4)
        ):
            total += (
                size * (1 + change * far**2)[:, None] * event(time + moveout * (1.05 * far**2 - 0.05 * far**4), samples)
            )
        return total

    return events(30, 0.1, (-0.006, 0.006)), 1.5 * events(24, 0.3 * end, (0.09, 0.35))
