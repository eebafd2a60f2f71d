"""The suite of raw records."""

import json
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gpu_epsi
from benchmarks.lines import RELIEF, relief
from benchmarks.runs import measured
from gpu_epsi.synthetic.raw import RAW_PRESETS, RawLine, model_raw

METHODS = ("", "--method water-layer", "--method srme")


def _lines() -> Iterator[tuple[str, RawLine]]:
    yield "relief", relief(RELIEF).recorded()
    for name in RAW_PRESETS:
        yield f"{name}, one gather", model_raw(name).recorded()


def _planned_gb(source: Path, flags: str) -> float:
    plan = subprocess.check_output([sys.executable, "-m", "gpu_epsi", "info", source, "--json", *flags.split()])
    return float(json.loads(plan)["memory"]["cpu_bytes"] / 1e9)


def raw(options: Namespace) -> Iterator[tuple[str, dict[str, Any]]]:
    """A raw line with relief, and raw gathers: SRME beside the default, on the same filled data."""
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.sgy"), Path(folder, "out.sgy")
        for name, line in _lines():
            source.write_bytes(line.segy())
            for flags in METHODS:
                figures = measured(source, output, f"--device {options.device} {flags}")
                removed = gpu_epsi.read(source).samples - gpu_epsi.read(output).samples
                yield (
                    f"{name}: {flags or 'default'}",
                    {"attenuation_db": line.attenuation(removed), **figures, "planned_gb": _planned_gb(source, flags)},
                )
