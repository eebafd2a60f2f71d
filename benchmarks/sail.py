"""The suite of sail lines, and what a real one would cost."""

import json
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import gpu_epsi
from benchmarks.device import counted
from benchmarks.runs import measured
from gpu_epsi.synthetic.sail import SailPreset, model_sail

LINE = SailPreset(shots=120, channels=72, samples=550, water_depth=360, beds=7)
REAL_STREAMERS, REAL_CHANNELS, REAL_SHOTS, REAL_SAMPLES, CARDS = 12, 640, 2000, 1500, 8
OVERLAP = 2.0  # windows in which each trace lies


def sail(options: Namespace) -> Iterator[tuple[str, dict[str, Any]]]:
    """Two guns and four feathered streamers, 120 x 288 x 550, over mirror sources: three earths."""
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.sgy"), Path(folder, "out.sgy")
        for seed, dip in product(range(3), (0.0, 5.0)):
            name, line = f"earth {seed}, {dip:g} degrees across", model_sail(replace(LINE, dips=(1.0, dip), seed=seed))
            source.write_bytes(line.segy())
            plan = json.loads(subprocess.check_output([sys.executable, "-m", "gpu_epsi", "info", source, "--json"]))
            figures = measured(source, output, f"--device {options.device}")
            scores = line.attenuation(gpu_epsi.read(source).samples - gpu_epsi.read(output).samples)
            planned = plan["memory"]["cpu_bytes"] / 1e9
            yield name, {"attenuation_db": scores[-1], "worst_streamer": scores.min(), **figures, "planned_gb": planned}


def sail_cost(options: Namespace) -> Iterator[tuple[str, dict[str, Any]]]:
    """A PROJECTION to 12 streamers of 640 channels, 2000 shots and 6 s, from two small lines on the stand-in."""
    rates = {}
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.sgy"), Path(folder, "out.sgy")
        for channels in (40, 120):
            line = model_sail(replace(LINE, shots=48, channels=channels, streamers=(-37.5, 37.5)))
            source.write_bytes(line.segy())
            figures = counted(source, output, "cuda")
            rates[channels] = (
                figures["projected_seconds_a100"] / line.data.size,
                figures["busy_seconds_a100"] / line.data.size,
            )
            yield f"{channels} channels", figures
    # The sum over the surface grows with the offset. The rest is taken to cost the same for each sample at any size.
    (_, short), (whole, long) = rates.values()
    growth = max(long - short, 0) * (REAL_CHANNELS - 120) / 80
    samples = OVERLAP * REAL_STREAMERS * REAL_CHANNELS * REAL_SHOTS * REAL_SAMPLES
    for name, rate in (
        ("a real sail line, the cards' work alone", long),
        ("with the host's, as on small lines", whole),
    ):
        minutes = samples * (rate + growth) / 60
        yield name, {"projected_minutes_one_a100": minutes, "projected_minutes_eight": minutes / CARDS}
