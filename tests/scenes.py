"""Modelled raw lines as the engine holds them."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import gpu_epsi
from gpu_epsi import Settings
from gpu_epsi.api.arrays import surveyed
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.conditioning.band import signal_band
from gpu_epsi.pipeline.calibration import sounded
from gpu_epsi.pipeline.conditioning import condition
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import WATER_VELOCITY, Scene, SeaFloor
from tests.support import ricker

CPU = host_backend()


def shots(line, chosen, step=1):
    arrays = {name: getattr(line, name)[chosen] for name in ("data", "multiples", "water_depth")}
    return replace(line, **arrays, shot_spacing=step * line.shot_spacing)


def gathers_of(line):
    positions = line.shot_spacing * np.arange(len(line.data))
    return Gathers.on_line(CPU, (line.data / np.abs(line.data).max()).astype("f4"), line.dt, line.offsets, positions)


def scene_of(line, **known):
    """With the line's true sea floor."""
    passband = signal_band(line.data[len(line.data) // 2, : len(line.offsets) // 2], line.dt)
    positions, times = line.shot_spacing * np.arange(len(line.data)), 2 * line.water_depth / WATER_VELOCITY
    return Scene(passband, SeaFloor.along(positions, times, line.shot_spacing / 2), **known)


def low_cut(gathers, scene):
    return gathers.holding(
        np.ascontiguousarray(scene.passband.without_low_frequencies(CPU, gathers.traces, gathers.dt))
    )


def conditioned(line, **choices):
    """The working copy, and the scene that the traces alone give."""
    spacing, settings = line.offsets[1] - line.offsets[0], Settings(**choices)
    window = surveyed(line.data, line.dt, spacing, None, line.offsets[0], line.shot_spacing).line
    recorded, scene = condition(window, sounded(window, settings, CPU), settings, CPU)
    return recorded.gathers, scene


def depth_found(summary):
    (said,) = (decision for decision in summary["decisions"] if "sea floor was found" in decision)
    return float(said.split()[-2])


@cache
def _removed_from(content):
    with TemporaryDirectory() as folder:
        source, target = Path(folder, "in"), Path(folder, "out")
        source.write_bytes(content)
        gpu_epsi.run(source, target)
        return gpu_epsi.read(source).samples - gpu_epsi.read(target).samples


def usually_removed(line):
    """By a run with no flags, which is made once for all the tests that compare with it. Nothing may be patched."""
    return _removed_from(line.segy()).reshape(line.data.shape).copy()


def kept_of_a_primary(run_raw, line, removed, delay=0.45, sine=0.0, **choices):
    """The share that survives of one that is planted in the file, where `removed` went without it."""
    time, start = line.dt * np.arange(line.data.shape[2]), 4 * line.water_depth.mean() / 1490 + delay
    travel = line.offsets[:, None] / 1950
    arrival = np.sqrt(start**2 + travel**2 + 2 * start * travel * sine)
    event = 1.5 * line.data[:, np.abs(time - arrival) < 0.1].std() * ricker(time - arrival, 30)
    extra = run_raw(line, line.data + event, **choices)[0] - removed
    return 1 - np.vdot(extra.mean(axis=0), event) / np.vdot(event, event)
