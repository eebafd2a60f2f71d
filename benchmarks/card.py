"""Check and measure gpu-epsi on a GPU, and write one file to send back. It runs in a checkout, uninstalled.

Each step has a process of its own, and the report is written after each. One that fails, crashes or overruns is
recorded with what it had found, and the rest go on. Time that a step leaves passes to the next.
"""

import argparse
import json
import os
import platform
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[1]
VERSION = 2  # of the report's format
PACKAGES = ("gpu-epsi", "cupy", "cuda", "nvidia", "numpy", "scipy", "numba")
KEPT_CHARACTERS = 20_000  # of each step's output, from its end


class Step(NamedTuple):
    seconds: float  # its share of the plan, which is for an H100 with 16 cores and empty caches
    summary: str


STEPS = {
    "check": Step(50, "every call of the back end, against the CPU"),
    "raw": Step(110, "a raw gather and a raw line, on the card and on the CPU, and their difference"),
    "files": Step(60, "the same for each FILE"),
    "lasso": Step(30, "80 Lasso steps at 361 x 361 x 1024, beside bare cuBLAS and cuFFT calls"),
    "tests": Step(120, "the GPU tests"),
    "profile": Step(90, "the raw line, cold and warm: stages, kernels, launches, waits, plans, compilations, memory"),
}


def execute(command: list[str], seconds: float) -> dict[str, Any]:
    """Whatever the command started ends with it."""
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        try:
            process = subprocess.Popen(
                command, cwd=ROOT, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True
            )
        except OSError as error:
            return {"outcome": "failed", "output": str(error)}
        try:
            status = process.wait(seconds)
            ending = {"outcome": "failed", "status": status} if status else {"outcome": "passed"}
        except subprocess.TimeoutExpired:
            ending = {"outcome": "overran"}
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired):  # a process that hangs in the driver may never end
            process.wait(5)
        output.seek(0)
        return ending | {"seconds": round(time.perf_counter() - started, 1), "output": output.read()[-KEPT_CHARACTERS:]}


def step_command(name: str, results: Path, options: argparse.Namespace) -> list[str]:
    flags = [flag for flag, given in (("--small", options.small), ("--stand-in", options.stand_in)) if given]
    return [sys.executable, "-u", "-m", "benchmarks.card_steps", name, str(results), *map(str, options.files), *flags]


def _machine() -> dict[str, Any]:
    queries = {
        "commit": ["git", "describe", "--always", "--dirty"],
        "card": ["nvidia-smi", "--query-gpu=name,driver_version,memory.total", "--format=csv,noheader"],
    }
    packages = {found.name: found.version for found in metadata.distributions() if found.name}
    return {
        "platform": platform.platform(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "packages": {name: packages[name] for name in sorted(packages) if name.lower().startswith(PACKAGES)},
        **{name: execute(command, 5)["output"].strip() for name, command in queries.items()},
    }


def _write(report: dict[str, Any], path: Path) -> None:
    partial = path.with_name(f"{path.name}.partial")
    partial.write_text(json.dumps(report, indent=1) + "\n")
    partial.replace(path)


def _parse(argv: list[str] | None) -> argparse.Namespace:
    listed = "\n".join(f"  {name:9}{step.seconds:4.0f} s  {step.summary}" for name, step in STEPS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks.card",
        description=__doc__,
        epilog=f"steps, the most valuable first:\n{listed}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("words", nargs="*", metavar="STEP|FILE", help="steps to run (default: all), and SEG-Y files")
    parser.add_argument("--output", type=Path, default=Path("card-report.json"), metavar="F")
    parser.add_argument("--patience", type=float, default=1, metavar="X", help="scales the times, for a slower card")
    parser.add_argument("--small", action="store_true", help="tiny sizes, to try the report itself")
    parser.add_argument("--stand-in", action="store_true", help="use the tests' stand-in for CuPy, and no card")
    options = parser.parse_intermixed_args(argv)
    options.files = [Path(word).absolute() for word in options.words if word not in STEPS]
    for path in options.files:
        if not path.exists():
            parser.error(f"{path} is neither a file nor one of the steps: {', '.join(STEPS)}")
        if options.output.exists() and path.samefile(options.output):
            parser.error(f"the report would replace {path}")
    if not options.output.parent.is_dir():
        parser.error(f"there is no folder {options.output.parent}")
    named = {word for word in options.words if word in STEPS} or set(STEPS) - {"files"}
    options.steps = [name for name in STEPS if name in named or (name == "files" and options.files)]
    return options


def main(argv: list[str] | None = None) -> int:
    options, deadline = _parse(argv), time.perf_counter()
    steps: dict[str, dict[str, Any]] = {name: {"outcome": "not run"} for name in options.steps}
    report = {"version": VERSION, "stand_in": options.stand_in, "small": options.small, **_machine(), "steps": steps}
    _write(report, options.output)
    # What the steps that were not chosen would have taken is free for the others.
    share = options.patience * sum(step.seconds for step in STEPS.values()) / sum(STEPS[name].seconds for name in steps)
    with tempfile.TemporaryDirectory() as folder:
        for name in steps:
            results, deadline = Path(folder, f"{name}.jsonl"), deadline + share * STEPS[name].seconds
            results.touch()
            steps[name] = execute(step_command(name, results, options), deadline - time.perf_counter())
            whole_lines = results.read_text().split("\n")[:-1]
            steps[name]["results"] = dict(map(json.loads, whole_lines))
            _write(report, options.output)
            print(f"{name}: {steps[name]['outcome']} in {steps[name].get('seconds', 0)} s", flush=True)
            if steps[name]["outcome"] != "passed":
                print(*steps[name]["output"].splitlines()[-12:], sep="\n", flush=True)
    print(f"Wrote {options.output}.")
    return int(any(step["outcome"] != "passed" for step in steps.values()))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))  # so that the running step is ended
    sys.exit(main())
