"""Wavelet files: two columns of text, time in seconds and amplitude. A .npy, SEG-Y or SU trace is read as well."""

import codecs
import io
import re
from pathlib import Path

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.reading import NUMPY_MAGIC, open_seismic

VERSION = 1
LARGEST = 1 << 24  # bytes; a bigger file is no wavelet


def wavelet_bytes(name: str, samples: np.ndarray, dt: float, start: float) -> bytes:
    table = np.stack([start + dt * np.arange(len(samples)), samples], axis=1)
    out = io.BytesIO()
    if name.lower().endswith(".npy"):
        np.save(out, table)
    else:
        np.savetxt(out, table, fmt=("%.9g", "%.9e"), header=f"gpu-epsi wavelet, version {VERSION}\ntime (s), amplitude")
    return out.getvalue()


def _numbers(line: str, decimal_comma: bool) -> list[float] | None:
    cells = re.split(r"[\s;]+" if decimal_comma else r"[\s;,]+", line.replace('"', " ").replace("\N{MINUS SIGN}", "-"))
    try:
        return [float(cell.replace(",", ".")) for cell in cells if cell]
    except ValueError:
        return None


def _parse(text: str, name: str) -> np.ndarray:
    version = re.search(r"gpu-epsi wavelet\W+version\W+(\d+)", text)
    if version and int(version[1]) > VERSION:
        raise EpsiError(f"{name} is a wavelet file of version {version[1]}, from a newer gpu-epsi. Upgrade to read it.")
    lines = [line.split("#")[0].strip().strip('",;') for line in text.splitlines()]
    body = "\n".join(lines)
    decimal_comma = "." not in body and bool(re.search(r"\d,\d\S*[ \t;]+\S*\d|\d[ \t;]+-?\d+,\d", body))
    rows: list[list[float]] = []
    for number, line in enumerate(lines, 1):
        row = _numbers(line, decimal_comma)
        if (row is None and rows) or (row and (len(row) > 2 or (rows and len(row) != len(rows[0])))):
            raise EpsiError(f"Line {number} of {name} is not a time and an amplitude: {line[:40]!r}.")
        if row:  # words above the first numbers are a heading
            rows.append(row)
    if not rows:
        raise EpsiError(f"{name} holds no wavelet samples. It needs two columns: time in seconds, and amplitude.")
    return np.array(rows)


def _on_grid(times: np.ndarray, values: np.ndarray, dt: float, name: str) -> tuple[np.ndarray, float]:
    steps = np.diff(times)
    if (
        len(times) < 2
        or not np.isfinite([times, values]).all()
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
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        table = _parse(raw.decode("utf-16", "replace"), name)
    elif b"\0" not in raw and not raw.startswith(NUMPY_MAGIC):
        table = _parse(raw.decode("utf-8-sig", "replace"), name)
    else:
        file = open_seismic(name)
        headers, table = file.block(np.arange(file.traces))
        if file.traces == 1:
            return _on_grid(headers["delay"][0] + (file.dt or dt) * np.arange(file.samples), table[0], dt, name)
        if file.samples > 2:
            raise EpsiError(f"{name} holds {file.traces} traces, and a wavelet is one.")
    return _on_grid(table[:, 0] if table.shape[1] == 2 else dt * np.arange(len(table)), table[:, -1], dt, name)
