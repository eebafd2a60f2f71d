"""The calibration of the verdict: modelled lines whose multiples are known, as recorded and sabotaged."""

import logging
import tempfile
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter, uniform_filter1d

import gpu_epsi
from benchmarks.lines import RELIEF, relief
from gpu_epsi.synthetic.raw import RAW_PRESETS, WATER, RawLine, model_raw
from gpu_epsi.synthetic.relief import RELIEF_PRESETS

GRADES = ("good", "doubtful", "poor")
CLASSES = {"under 5 dB": (-np.inf, 5), "5 to 10 dB": (5, 10), "over 10 dB": (10, np.inf)}


class Spoilt(NamedTuple):
    line: RawLine
    gain: np.ndarray | float = 1.0  # which the file has, and the score takes out again
    method: str = "robust"


def _time(line: RawLine) -> np.ndarray:
    return line.dt * np.arange(1, line.data.shape[2] + 1)


def _each(line: RawLine, change: Callable[[np.ndarray], np.ndarray], **others: Any) -> Spoilt:
    return Spoilt(replace(line, data=change(line.data), multiples=change(line.multiples), **others))


def _channels(line: RawLine, chosen: slice) -> Spoilt:
    return _each(line, lambda part: part[:, chosen], offsets=line.offsets[chosen])


def _jittered(line: RawLine, samples: float) -> Spoilt:
    count = 2 * line.data.shape[2]
    late = np.random.default_rng(5).normal(0, samples, (*line.data.shape[:2], 1))
    shift = np.exp(-2j * np.pi * np.fft.rfftfreq(count) * late)
    return _each(line, lambda part: scipy.fft.irfft(scipy.fft.rfft(part, count) * shift)[..., : count // 2])


def _noisy(line: RawLine) -> Spoilt:
    level = line.data[..., line.data.shape[2] // 2 :].std()
    return Spoilt(replace(line, data=line.data + level * np.random.default_rng(6).standard_normal(line.data.shape)))


SABOTAGES: dict[str, Callable[[RawLine], Spoilt]] = {
    "as recorded": Spoilt,
    "srme": lambda line: Spoilt(line, method="srme"),
    "water-layer": lambda line: Spoilt(line, method="water-layer"),
    "a gain of time squared": lambda line: Spoilt(line, _time(line) ** 2),
    "gain control": lambda line: Spoilt(line, (uniform_filter1d(line.data**2, 100) + 1e-6 * line.data.var()) ** -0.5),
    "a top mute": lambda line: _each(line, lambda part: part * (_time(line) > line.offsets[:, None] / 1200 + 0.04)),
    "jitter of half a sample": lambda line: _jittered(line, 0.5),
    "jitter of one sample": lambda line: _jittered(line, 1.0),
    "every third channel": lambda line: _channels(line, slice(None, None, 3)),
    "a wide near gap": lambda line: _channels(line, slice(20, None)),
    "offsets 8% too long": lambda line: Spoilt(replace(line, offsets=1.08 * line.offsets)),
    "noise": _noisy,
}


def _lines() -> Iterator[tuple[str, RawLine]]:
    for name, preset in RAW_PRESETS.items():
        for seed in (2, 3):
            yield f"{name} {seed}", model_raw(replace(preset, seed=seed)).recorded(seed=seed)
    yield "canyon", relief(RELIEF_PRESETS["canyon"]).recorded()
    yield "relief", relief(RELIEF).recorded()


def _removed(spoilt: Spoilt, data: np.ndarray, device: str) -> tuple[np.ndarray, dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.sgy"), Path(folder, "out.sgy")
        source.write_bytes(spoilt.line.segy(data * spoilt.gain))
        summary = gpu_epsi.run(source, output, settings=gpu_epsi.Settings(method=spoilt.method, device=device))
        removed = gpu_epsi.read(source).samples - gpu_epsi.read(output).samples
    return removed.reshape(data.shape) / spoilt.gain, summary


def outside_primary(line: RawLine, rng: np.random.Generator) -> np.ndarray:
    """A Ricker wavelet at the data's level, with a random time, velocity and dip. No run knows of it."""
    time, floor = _time(line) - line.dt, 2 * line.water_depth.mean() / WATER[0]
    start, sine = 2 * floor + rng.uniform(0.15, 0.7) * (time[-1] - 2 * floor), rng.uniform(-0.15, 0.15)
    velocity = WATER[0] + rng.uniform(250, 600) * (start - floor)
    midpoints = line.shot_spacing * (np.arange(len(line.data)) - len(line.data) / 2)[:, None] - line.offsets / 2
    arrival = np.hypot(start + 2 * sine * midpoints / velocity, line.offsets / velocity)[..., None]
    level = np.sqrt(uniform_filter(line.data**2, (1, 9, 60)).clip(0))
    level = np.take_along_axis(level, (arrival / line.dt).astype(int).clip(0, len(time) - 1), axis=2)
    phase = (np.pi * 28 * (time - arrival)) ** 2
    inside = arrival > np.hypot(floor, line.offsets / 1150)[:, None] + 0.1
    return np.asarray(1.5 * level * inside * (1 - 2 * phase) * np.exp(-phase))


def verdicts(options: Namespace) -> Iterator[tuple[str, dict[str, Any]]]:
    """The verdict beside the true attenuation, and primaries_kept beside a primary that is planted in the file."""
    logging.getLogger("gpu_epsi").setLevel(logging.ERROR)
    rng, counts, excesses = np.random.default_rng(0), Counter[tuple[str, str]](), list[float]()
    for name, line in _lines():
        for sabotage, spoil in SABOTAGES.items():
            spoilt = spoil(line)
            event = outside_primary(spoilt.line, rng)
            removed, summary = _removed(spoilt, spoilt.line.data, options.device)
            more = _removed(spoilt, spoilt.line.data + event, options.device)[0] - removed
            attenuation, kept = spoilt.line.attenuation(removed), 1 - np.vdot(more, event) / np.vdot(event, event)
            own = next(own for own, (low, high) in CLASSES.items() if low <= attenuation < high)
            counts[own, summary["verdict"]] += 1
            excesses.append((summary["primaries_kept"] or 0) - kept)
            figures = {"attenuation_db": attenuation, summary["verdict"]: 1, "outside_primary_kept": kept}
            yield f"{name}: {sabotage}", figures | {key: summary[key] for key in ("multiples_left", "primaries_kept")}
    for own in CLASSES:
        yield own, {grade: counts[own, grade] for grade in GRADES}
    too_high = {"most_too_high": max(excesses), "over_0.1_too_high": sum(excess > 0.1 for excess in excesses)}
    yield "primaries_kept", {"cases": len(excesses), "median_too_high": float(np.median(excesses)), **too_high}
