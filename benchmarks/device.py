"""What a card would be given to do, counted on the stand-in for CuPy. No card runs, so its times are projections."""

import json
import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import gpu_epsi
from benchmarks import lines
from benchmarks.runs import Case
from gpu_epsi.prediction import layered_inversion
from gpu_epsi.synthetic.raw import RAW_PRESETS, model_raw

CARDS = {"a100": (19.5e12, 1555e9), "rtx_4070": (29e12, 504e9)}  # single-precision flop/s, and bytes/s
CALL_SECONDS, WAIT_SECONDS, BUS = 10e-6, 20e-6, 12e9  # CuPy's cost of a launch and of a wait; PCIe 3, bytes/s


def _counted(source: str, output: str, device: str, field: str = "") -> dict[str, float]:
    """In a process of its own, with one thread. The first run only loads the libraries."""
    from tests.cuda import as_card, ledger  # noqa: F401
    from tests.cuda.standin_arrays import counts, traffic

    Path(output).write_bytes(model_raw("platform").segy())
    gpu_epsi.run(output, f"{output}.first", settings=gpu_epsi.Settings(device=device))
    fitted, fit_seconds = layered_inversion._fitted, []

    def timed_fit(*given: Any) -> Any:
        begun, found = time.thread_time(), fitted(*given)
        fit_seconds.append(time.thread_time() - begun)
        return found

    layered_inversion._fitted = timed_fit
    for counter in (ledger.calls, ledger.seconds, ledger.timings, counts, traffic):
        counter.clear()
    started = time.process_time()
    summary = gpu_epsi.run(source, output, settings=gpu_epsi.Settings(device=device, field=bool(field)))
    host, size = time.process_time() - started - ledger.device_seconds(), 4 * summary["traces"] * summary["samples"]
    fixed = host + counts["waits"] * WAIT_SECONDS + (traffic["up"] + traffic["down"]) / BUS
    projected = {
        f"projected_seconds_{card}": fixed
        + sum(n * max(flops / peak, moved / rate, CALL_SECONDS) for (moved, flops), n in ledger.calls.items())
        for card, (peak, rate) in CARDS.items()
    }
    peak, rate = CARDS["a100"]
    projected["busy_seconds_a100"] = sum(
        n * max(flops / peak, size / rate) for (size, flops), n in ledger.calls.items()
    )
    moved = {way: traffic[way] / size for way in ("up", "down")}
    files = summary["stage_seconds"]["reading"] + summary["stage_seconds"]["writing"]
    seconds = {"host_seconds": host, "layered_seconds": sum(fit_seconds), "files_seconds": files}
    return {**seconds, **moved, "waits": counts["waits"], "calls": ledger.calls.total(), **projected}


def counted(source: Path, output: Path, device: str, field: str = "") -> dict[str, float]:
    command = [sys.executable, "-m", __name__, source, output, device, field]
    return json.loads(subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"}))


def on_stand_in(source: Path, output: Path, field: str = "") -> dict[str, Any]:
    cpu, card = (counted(source, output, device, field) for device in ("cpu", "cuda"))
    card["files_seconds"] = cpu["files_seconds"]  # beside a card, the writer's clock also runs while it waits its turn
    shares = {f"{name}_share": card[f"{name}_seconds"] / cpu["host_seconds"] for name in ("host", "layered", "files")}
    return {"one_core_seconds": cpu["host_seconds"], **shares, **card}


def device(options: Namespace) -> Iterator[tuple[str, dict[str, Any]]]:
    """The host's share of a run, the traffic over the traces' size, and PROJECTED times of the whole route."""
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.sgy"), Path(folder, "out.sgy")
        source.write_bytes(lines.relief(lines.RELIEF).recorded().segy())
        yield "raw, relief, 100 x 64 x 500", on_stand_in(source, output)
        for channels, samples in ((64, 500), (240, 1500)):
            level = replace(RAW_PRESETS["platform"], channels=channels, samples=samples)
            source.write_bytes(model_raw(level, shots=160).recorded().segy())
            yield f"raw, level, 160 x {channels} x {samples}", on_stand_in(source, output)
    case = Case(lines.modelled(lines.SURVEY, 248), lines.towed(160, 240, step=2), options)
    yield "as raw, 160 x 240 x 1500", on_stand_in(case.input, case.output, "field")
    yield "clean, 160 x 240 x 1500", on_stand_in(case.input, case.output)


if __name__ == "__main__":
    print(json.dumps(_counted(*sys.argv[1:])))
