"""Wavelet files: two columns of text, time in seconds and amplitude. A .npy, SEG-Y or SU trace is read as well."""

import io
import re
from pathlib import Path

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.containers import GZIP
from gpu_epsi.files.reading import NUMPY_MAGIC, open_seismic
from gpu_epsi.files.tables import TIMES, decoded, is_text, read_table

VERSION = 1
LARGEST = 1 << 24  # bytes; a bigger file is no wavelet
TIME, AMPLITUDE = "t|times?|twt|seconds?|ms|msec", "amp(litudes?)?|values?|wavelet|pressure"
NEEDED = "It needs two columns: time in seconds, and amplitude."


def wavelet_bytes(name: str, samples: np.ndarray, dt: float, start: float) -> bytes:
    table = np.stack([start + dt * np.arange(len(samples)), samples], axis=1)
    out = io.BytesIO()
    if name.lower().endswith(".npy"):
        np.save(out, table)
    else:
        np.savetxt(out, table, fmt=("%.9g", "%.9e"), header=f"gpu-epsi wavelet, version {VERSION}\ntime (s), amplitude")
    return out.getvalue()


def _parse(text: str, name: str) -> np.ndarray:
    version = re.search(r"gpu-epsi wavelet\W+version\W+(\d{1,9})", text)
    if version and int(version[1]) > VERSION:
        raise EpsiError(f"{name} is a wavelet file of version {version[1]}, from a newer gpu-epsi. Upgrade to read it.")
    table = read_table(text, name)
    filled, time, amplitude = table.filled(), table.column_named(TIME), table.column_named(AMPLITUDE)
    if not table.rows or not filled:
        raise EpsiError(f"{name} holds no wavelet samples. {NEEDED}")
    if len(filled) == 1 and time is None and amplitude in (None, filled[0]):
        # An empty column beside it may be the amplitudes, and evenly rising values are times.
        steps = np.diff(values := table.numbers({"amplitude": filled[0]}), axis=0)
        if len(steps) < 2 or not (steps.min() > 0 and np.ptp(steps) < 0.05 * steps.max()):
            for line, row in zip(table.lines, table.rows):
                if sum(map(bool, row)) > 1:
                    raise EpsiError(f"Line {line} of {name} has more values than the others.")
            return values
        raise EpsiError(f"{name} holds times but no amplitudes. {NEEDED}")
    others = [column for column in filled if column not in (time, amplitude)]
    if len(others) != (missing := (time is None) + (amplitude is None)) and missing:
        raise EpsiError(f"{name} has {len(filled)} column(s) of numbers, not named time and amplitude. {NEEDED}")
    time = others.pop(0) if time is None else time
    values = table.numbers({"time": time, "amplitude": others[0] if amplitude is None else amplitude})
    return values * (table.unit(time, TIMES), 1)


def _on_grid(times: np.ndarray, values: np.ndarray, dt: float, name: str) -> tuple[np.ndarray, float]:
    with np.errstate(all="ignore"):
        steps = np.diff(np.clip(times, -1e30, 1e30))
    if (
        len(times) < 2
        or not (np.abs([times, values]) < 1e300).all()
        or steps.min() <= 0
        or np.ptp(steps) > 0.05 * steps.mean()
    ):
        raise EpsiError(f"{name} needs at least two finite samples, at evenly increasing times.")
    if np.abs(times).max() > 10 or len(times) * np.ptp(times) / dt > 1e7:
        raise EpsiError(
            f"The times in {name} reach {np.abs(times).max():g}, too long for a wavelet: give them in seconds."
        )
    grid = dt * np.arange(round(times[0] / dt), round(times[-1] / dt) + 1)
    return np.sinc((grid[:, None] - times) / max(dt, steps.mean())) @ values, float(grid[0])


def read_wavelet(name: str, dt: float) -> tuple[np.ndarray, float]:
    """The samples at the interval `dt`, and the time of the first. Amplitudes without times start at time zero."""
    with Path(name).open("rb") as stream:
        raw = stream.read(LARGEST + 1)
    if len(raw) > LARGEST:
        raise EpsiError(f"{name} is too large to be a wavelet.")
    if is_text(raw) and not raw.startswith((NUMPY_MAGIC, GZIP)):
        table = _parse(decoded(raw), name)
    else:
        file = open_seismic(name)
        if file.traces > 1 and file.samples > 2:
            raise EpsiError(f"{name} holds {file.traces} traces, and a wavelet is one.")
        headers, table = file.block(np.arange(file.traces))
        if file.traces == 1:
            return _on_grid(headers["delay"][0] + (file.dt or dt) * np.arange(file.samples), table[0], dt, name)
    return _on_grid(table[:, 0] if table.shape[1] == 2 else dt * np.arange(len(table)), table[:, -1], dt, name)
