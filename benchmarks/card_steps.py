"""The steps of the card report. Each yields named results as it finds them, and raises if the card falls short."""

import argparse
import importlib
import json
import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

import gpu_epsi
from benchmarks.card_profile import profiled
from benchmarks.floors import lasso_beside_bare_calls
from gpu_epsi.backends import selfcheck
from gpu_epsi.backends.host import thread_count
from gpu_epsi.backends.selection import gpu_count, select_backend
from gpu_epsi.backends.warmup import compile_in_background
from gpu_epsi.synthetic.raw import RAW_PRESETS, model_raw
from gpu_epsi.synthetic.relief import ReliefPreset, model_relief

AGREEMENT = 40.0  # dB, between what the card removes and what the CPU does
REPEATED_UNDER = 10.0  # s; a longer run is not made again for its warm time
GATHER, SMALL_GATHER = RAW_PRESETS["platform"], replace(RAW_PRESETS["platform"], channels=24, samples=220, beds=20)
LINE = ReliefPreset((90, 130, 240, 170), shots=64, channels=64, samples=450, seed=11)
SMALL_LINE = ReliefPreset((110, 150), shots=10, channels=16, samples=170)
SMALL_TESTS = "test_division or test_products_of_views"
Results = Iterator[tuple[str, Any]]


class ShortfallError(Exception):
    """The card ran, and was wrong."""


def _input(name: str, options: argparse.Namespace) -> Path:
    """The modelled "gather" or "line", which the steps share."""
    path = options.folder / f"{name}.sgy"
    if not path.exists():
        if name == "gather":
            modelled = model_raw(SMALL_GATHER if options.small else GATHER)
        else:
            modelled = model_relief(SMALL_LINE if options.small else LINE)
        path.with_suffix(".partial").write_bytes(modelled.recorded().segy())
        path.with_suffix(".partial").replace(path)
    return path


def _run(source: Path, output: Path, device: str) -> dict[str, Any]:
    started = time.perf_counter()
    summary = gpu_epsi.run(source, output, settings=gpu_epsi.Settings(device=device))
    kept = ("traces", "samples", "removed_fraction", "primaries_kept", "decisions", "findings", "stage_seconds")
    return {"seconds": time.perf_counter() - started, **{name: summary[name] for name in kept}}


def agreement(source: Path, first: Path, second: Path) -> float:
    """What `second` removed from `source`, over the difference of the two results, in dB from -200 to 200."""
    data, ours, theirs = (gpu_epsi.read(path).samples.astype(float) for path in (source, first, second))
    removed, difference = np.linalg.norm(data - theirs), np.linalg.norm(ours - theirs)
    return float(20 * np.log10(np.clip(removed / difference, 1e-10, 1e10))) if difference else 200.0


def _on_both(name: str, source: Path, options: argparse.Namespace) -> Results:
    outputs = {device: options.folder / f"{device}{''.join(source.suffixes)}" for device in ("cuda", "cpu")}
    for device, output in outputs.items():
        figures = _run(source, output, device)
        yield f"{name} on {device}", figures
        if figures["seconds"] < REPEATED_UNDER or device == "cuda":
            yield f"{name} on {device}, warm", _run(source, output, device)
    decibels = agreement(source, *outputs.values())
    yield f"{name}: agreement, dB", decibels
    if not decibels >= AGREEMENT:
        raise ShortfallError(f"the card and the CPU agree only to {decibels:.1f} dB")


def _compared(sources: dict[str, Callable[[], Path]], options: argparse.Namespace) -> Results:
    """One input that fails costs no other."""
    failures = []
    for name, source in sources.items():
        try:
            yield from _on_both(name, source(), options)
        except Exception as error:
            failures.append(error)
            yield f"{name}: error", f"{type(error).__name__}: {error}"
    if failures:
        raise ExceptionGroup("some inputs failed", failures)


def check(options: argparse.Namespace) -> Results:
    from gpu_epsi.backends.cuda.backend import CudaBackend

    count, reason = gpu_count()
    if not count:
        raise ShortfallError(reason)
    compile_in_background()
    backend, wrong = CudaBackend(sys.modules["cupy"], 0), []
    yield "device", backend.description
    for name, difference in selfcheck.differences(backend):
        yield name, repr(difference) if isinstance(difference, Exception) else difference
        if isinstance(difference, Exception) or not difference <= selfcheck.TOLERANCE:
            wrong.append(name)
    if wrong:
        raise ShortfallError(f"these differ from the CPU's: {', '.join(wrong)}")


def raw(options: argparse.Namespace) -> Results:
    select_backend("cuda")  # before any time goes to modelling
    yield from _compared({name: lambda name=name: _input(name, options) for name in ("gather", "line")}, options)


def files(options: argparse.Namespace) -> Results:
    if not options.files:
        raise ShortfallError("no file was named")
    yield from _compared({str(path): lambda path=path: path for path in options.files}, options)


def lasso(options: argparse.Namespace) -> Results:
    stations, samples, steps = (12, 200, 10) if options.small else (361, 1024, 80)
    yield from lasso_beside_bare_calls(select_backend("cuda")[0], stations, samples, steps).items()


def tests(options: argparse.Namespace) -> Results:
    """Several processes share them, since most of their time goes to compiling kernels."""
    select_backend("cuda")
    pytest = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "gpu and not slow"]
    if options.stand_in:
        pytest += ["-p", "tests.cuda.as_card"]
    chosen = ["-k", SMALL_TESTS] if options.small else []
    listed = subprocess.run([*pytest, "--collect-only", *chosen], capture_output=True, text=True)
    names = [line for line in listed.stdout.splitlines() if line.startswith("tests/") and "::" in line]
    if not names:
        raise ShortfallError(f"the tests could not be collected:\n{listed.stdout}{listed.stderr}")
    shares = int(np.clip(thread_count() // 4, 1, 4))
    reports = [options.folder / f"tests-{share}.xml" for share in range(shares)]
    environment = os.environ | {"OMP_NUM_THREADS": str(thread_count() // shares)}
    processes = [
        subprocess.Popen([*pytest, f"--junitxml={report}", "--tb=short", *names[share::shares]], env=environment)
        for share, report in enumerate(reports)
    ]
    outcomes = Counter[str]()
    for process, report in zip(processes, reports):
        process.wait()
        for case in ElementTree.parse(report).iter("testcase") if report.exists() else ():
            ending = next((part for part in case if part.tag in ("failure", "error", "skipped")), None)
            outcomes["passed" if ending is None else ending.tag] += 1
            if ending is not None:
                yield case.attrib["name"], f"{ending.tag}: {ending.get('message')}"
        yield "counts", {"collected": len(names), **outcomes}
    if listed.returncode:
        raise ShortfallError(f"some tests could not be collected:\n{listed.stdout[-3000:]}")
    if any(process.returncode for process in processes) or not outcomes["passed"]:
        raise ShortfallError(f"of {len(names)} tests, {outcomes['passed']} passed")


def profile(options: argparse.Namespace) -> Results:
    """Cold is a first run with no kernel compiled, and warm is the next one in the same process."""
    kernels = options.folder / "kernels"
    os.environ["CUPY_CACHE_DIR"] = str(kernels)
    kernels.mkdir()
    count, reason = gpu_count()
    if not count:
        raise ShortfallError(reason)
    source, output = _input("line", options), options.folder / "profiled.sgy"
    for name in ("cold", "warm"):
        yield name, profiled(lambda: _run(source, output, "cuda"), kernels)
    yield "warm, with no profiler", _run(source, output, "cuda")


STEPS = {step.__name__: step for step in (check, raw, files, lasso, tests, profile)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step", choices=STEPS)
    parser.add_argument("results", type=Path)
    parser.add_argument("files", type=Path, nargs="*")
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--stand-in", action="store_true")
    options = parser.parse_args()
    options.folder = options.results.parent
    if options.stand_in:
        importlib.import_module("tests.cuda.as_card")
    with options.results.open("a") as results:
        for entry in STEPS[options.step](options):
            print(json.dumps(entry, default=float), file=results, flush=True)


if __name__ == "__main__":
    main()
