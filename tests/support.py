"""Helpers that several test modules share."""

import importlib
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

COMMAND = [sys.executable, "-m", "gpu_epsi"]
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
ROOT = Path(__file__).parents[1]
RELEASES = sorted(folder.name for folder in (ROOT / "tests/released").iterdir())


def relative_error(found, expected):
    return np.linalg.norm(np.ravel(found) - np.ravel(expected)) / np.linalg.norm(np.ravel(expected))


def adjoint_error(forward, adjoint, x, y):
    """Also checks that `forward` is linear."""
    assert relative_error(forward(3 * x + x[::-1].copy()), 3 * forward(x) + forward(x[::-1].copy())) < 1e-4
    left, right = np.vdot(forward(x), y).real, np.vdot(x, adjoint(y)).real
    return abs(left - right) / abs(left)


def into(function, shape, dtype=float):
    """A function of one argument from one that writes into its second."""

    def call(x):
        out = np.zeros(shape, dtype)
        function(x, out)
        return out

    return call


def ricker(time, frequency):
    phase = (np.pi * frequency * time) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


def streamer(shots, near, far, step=1):
    """Shot and receiver stations of a towed spread, in shot order with the near channel first."""
    shot, offset = np.meshgrid(far + step * np.arange(shots), np.arange(near, far + 1), indexing="ij")
    return shot.ravel(), (shot - offset).ravel()


def towed_mask(stations, near, far, step=1):
    shot, receiver = np.indices((stations, stations))
    return (shot - receiver >= near) & (shot - receiver <= far) & (shot % step == 0)


def write_streamer(line, path, shots, near=3, far=22):
    """Returns the data and the true primaries."""
    shot, receiver = streamer(shots, near, far)
    data, primaries = line.traces(shot, receiver)
    Path(path).write_bytes(line.segy(shot, receiver, data))
    return data, primaries


def padded(line, samples):
    """A raw line with zeros after its traces."""
    return replace(
        line, **{name: np.pad(getattr(line, name), ((0, 0), (0, 0), (0, samples))) for name in ("data", "multiples")}
    )


def slow(*values):
    """A case of a test that runs only with `-m slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def needed(module):
    """A library for development. A card's machine may lack it, and skips what uses it; CI may not."""
    return importlib.import_module(module) if "GPU_EPSI_VERIFY_CUDA" in os.environ else pytest.importorskip(module)
