"""The source that best suits an image, by variable projection."""

import numpy as np

GAIN_LIMITS = (0.5, 4.0)
DAMPING = 0.01  # holds a filter at one where the data say little about it


def smooth_filters(frequencies: int, count: int) -> np.ndarray:
    """`[frequency, count]`: overlapping bumps across the band, which sum to one."""
    bumps = np.exp(-((np.linspace(0, count - 1, frequencies)[:, None] - np.arange(count)) ** 2))
    return np.asarray(bumps / bumps.sum(axis=1, keepdims=True))


def corrections(
    data: np.ndarray, primaries: np.ndarray, multiples: np.ndarray, drawn: list[int], filters: np.ndarray
) -> tuple[np.ndarray, float]:
    """The factor on the source at every frequency, and the gain on the image. Fields are `[drawn frequency, ...]`.

    Primaries alone cannot tell a filter on the source from one on the image. The multiples hold no source, so the
    filter that they still need is the image's error, and it is divided out. Both are sums of a few `filters`: over a
    flat earth, one frequency by itself cannot tell primaries from multiples.
    """
    parts = np.stack([primaries, multiples], axis=-1).reshape(len(drawn), -1, 2).astype(complex)
    misfit = data.ravel() - parts.sum(axis=2).ravel()
    design = np.einsum("fdp,fk->fdpk", parts, filters[drawn]).reshape(len(misfit), -1)
    normal = design.conj().T @ design
    energy = normal.diagonal().real.reshape(2, -1).mean(axis=1).repeat(filters.shape[1])
    change = np.linalg.lstsq(normal + np.diag(DAMPING * energy), design.conj().T @ misfit, rcond=None)[0]
    on_primaries, on_multiples = 1 + change.reshape(2, -1) @ filters.T
    gains = np.clip(np.abs(on_multiples), *GAIN_LIMITS)
    strength = (np.abs(parts[..., 1]) ** 2).sum(axis=1)
    gain = np.average(gains[drawn], weights=strength if strength.any() else None)
    return on_primaries / (gains * np.exp(1j * np.angle(on_multiples))), float(gain)
