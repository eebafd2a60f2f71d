"""For someone who has a GPU: run its tests and the benchmarks, and write one file to send back."""

import argparse
import json
import platform
import subprocess
import sys
import tempfile
import time
from importlib import metadata
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
PACKAGES = ("gpu-epsi", "cupy", "nvidia", "numpy", "scipy", "numba")
SUITES = ("raw", "routes", "streamer")
KEPT_CHARACTERS = 40_000  # of each step's output, from its end


def step(*command: str) -> dict[str, Any]:
    """A failure is part of the report."""
    print(" ".join(command), flush=True)
    started = time.perf_counter()
    try:
        done = subprocess.run(
            command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
        )
        status, output = done.returncode, done.stdout[-KEPT_CHARACTERS:]
    except OSError as error:
        status, output = -1, str(error)
    return {"status": status, "seconds": round(time.perf_counter() - started, 1), "output": output}


def benchmarks(device: str, suites: list[str]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        outcome = step(
            sys.executable,
            "-m",
            "benchmarks",
            *suites,
            "--device",
            device,
            "--peer-iterations",
            "0",
            "--output",
            folder,
        )
        results = Path(folder, "results.json")
        return outcome | {"results": json.loads(results.read_text()) if results.exists() else None}


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.card", description=__doc__)
    parser.add_argument("suites", nargs="*", default=list(SUITES), metavar="SUITE", help=f"default: {' '.join(SUITES)}")
    parser.add_argument("--output", type=Path, default=Path("card-report.json"), metavar="F")
    options = parser.parse_args(argv)
    versions = {
        found.name: found.version for found in metadata.distributions() if found.name.lower().startswith(PACKAGES)
    }
    report: dict[str, Any] = {
        "version": 1,
        "platform": platform.platform(),
        "python": platform.python_version(),
        "packages": versions,
    }
    report["commit"] = step("git", "describe", "--always", "--dirty")
    report["card"] = step("nvidia-smi", "--query-gpu=name,driver_version,memory.total", "--format=csv")
    report["devices"] = step(sys.executable, "-m", "gpu_epsi", "devices")
    usable = "matches the CPU" in report["devices"]["output"]
    if usable:
        report["tests"] = step(sys.executable, "-m", "pytest", "-q", "-m", "gpu")
        report |= {f"benchmarks on {device}": benchmarks(device, options.suites) for device in ("cuda", "cpu")}
    options.output.write_text(json.dumps(report, indent=1) + "\n")
    print(f"Wrote {options.output}." if usable else f"No GPU passed its check; {options.output} says why.")
    return int(not usable or any(report[name]["status"] for name in report if name.startswith(("tests", "benchmarks"))))


if __name__ == "__main__":
    sys.exit(main())
