"""The benchmark's lines, from our own modeller, kept between runs."""

import hashlib
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpu_epsi.synthetic.modelling import ModelledLine, model_line
from gpu_epsi.synthetic.presets import PRESETS, Preset
from gpu_epsi.synthetic.raw import RawLine
from gpu_epsi.synthetic.relief import ReliefPreset, model_relief

CACHE = Path(__file__).parent / "cache"
STANDARD = replace(PRESETS["dome"], stations=150, period=180, samples=512, frequency=25)
# Dips of up to 6, 12 and 16 degrees. The period is a prime, so that evenly spread pilot gathers all differ.
_FOLDED = tuple(
    layer._replace(relief=relief, phase=0.3 * i)
    for i, (layer, relief) in enumerate(zip(PRESETS["layers"].layers, (15, 30, 42)))
)
LARGE = replace(PRESETS["layers"], layers=_FOLDED, stations=361, period=61, samples=1024, frequency=25)
SURVEY = replace(LARGE, dx=12.5, samples=1500, period=73)
RELIEF = ReliefPreset((90, 130, 240, 260, 170), shots=100, channels=64, samples=500, seed=11)


def modelled(preset: Preset, reach: int | None = None) -> ModelledLine:
    path = CACHE / f"{hashlib.sha256(repr((preset, reach)).encode()).hexdigest()[:12]}.npz"
    if not path.exists():
        print(f"modelling {preset.stations} stations of {preset.samples} samples", flush=True)
        line = model_line(preset, reach)
        CACHE.mkdir(exist_ok=True)
        np.savez(path.with_suffix(".partial.npz"), data=line.data, primaries=line.primaries)
        path.with_suffix(".partial.npz").replace(path)
    with np.load(path) as saved:
        return ModelledLine(preset, saved["data"], saved["primaries"])


def relief(preset: ReliefPreset) -> RawLine:
    path = CACHE / f"{hashlib.sha256(repr(preset).encode()).hexdigest()[:12]}.pickle"
    if not path.exists():
        print(f"modelling {preset.shots} raw shots", flush=True)
        CACHE.mkdir(exist_ok=True)
        path.with_suffix(".partial").write_bytes(pickle.dumps(model_relief(preset)))
        path.with_suffix(".partial").replace(path)
    return pickle.loads(path.read_bytes())


def fixed_spread(stations: int) -> tuple[np.ndarray, np.ndarray]:
    shot, receiver = np.indices((stations, stations)).reshape(2, -1)
    return shot, receiver


def towed(shots: int, channels: int, near: int = 8, step: int = 1) -> tuple[np.ndarray, np.ndarray]:
    shot, offset = np.meshgrid(near + channels - 1 + step * np.arange(shots), near + np.arange(channels), indexing="ij")
    return shot.ravel(), (shot - offset).ravel()
