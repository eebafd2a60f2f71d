"""Small sail lines."""

from dataclasses import replace
from functools import cache

import gpu_epsi
from gpu_epsi import Settings
from gpu_epsi.synthetic.sail import SailPreset, model_sail

SMALL = SailPreset(56, 48, 440, streamers=(-50, 50), water_depth=290, dips=(1, 7), beds=7, layback=75, seed=3)


TINY = replace(SMALL, shots=20, channels=24, samples=350, streamers=(-37.5, 37.5), water_depth=170)


modelled = cache(model_sail)


def removed(line, folder, samples=None, **choices):
    (folder / "in").write_bytes(line.segy(samples))
    summary = gpu_epsi.run(folder / "in", folder / "out", settings=Settings(**choices))
    return gpu_epsi.read(folder / "in").samples - gpu_epsi.read(folder / "out").samples, summary
