"""Measure gpu-epsi on modelled lines. Each suite writes a table and JSON under its own name; some also plot."""

import argparse
import json
import platform
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.suites import SUITES
from gpu_epsi.backends.cuda.memory import card
from gpu_epsi.backends.selection import select_backend


def machine(device: str) -> dict[str, Any]:
    backend = select_backend(device)[0]
    described = {"platform": platform.platform(), "device": backend.description, "free_gb": backend.free_bytes() / 1e9}
    return described | (
        {"card": card(backend.xp, backend.xp.cuda.Device().id)._asdict()} if backend.name == "cuda" else {}
    )


def table(rows: dict[str, dict[str, Any]]) -> str:
    columns = list(dict.fromkeys(column for figures in rows.values() for column in figures))
    cells = [
        [name, *("" if figures.get(column) is None else f"{figures[column]:.4g}" for column in columns)]
        for name, figures in rows.items()
    ]
    return "\n".join(
        "| " + " | ".join(row) + " |" for row in [["case", *columns], ["---"] * (len(columns) + 1), *cells]
    )


def plot(rows: dict[str, dict[str, Any]], path: Path) -> None:
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="Solve time (s)", ylabel="Score (dB)", title="150 x 150 x 512")
    for name, figures in rows.items():
        if {"seconds", "score_db"} <= set(figures):
            axes.plot(figures["seconds"], figures["score_db"], "o", label=name)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=100)


def main() -> None:
    epilog = "\n".join(f"{name:16}{suite.__doc__}" for name, suite in SUITES.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=__doc__, epilog=epilog, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("suites", nargs="*", metavar="SUITE", help="default: routes sizes")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--peer-iterations", type=int, default=80, metavar="N", help="of spgl1; 0 leaves the peer out")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results", metavar="DIR")
    parser.add_argument("--beside", type=Path, metavar="DIR", help="another checkout, to compare on the clean lines")
    parser.add_argument("--line", type=Path, metavar="FILE", help="for `published`: a 2D line in place of ours")
    parser.add_argument("--primaries", type=Path, metavar="FILE", help="its true primaries, trace for trace")
    options = parser.parse_args()
    if options.beside and not (options.beside / "gpu_epsi" / "__main__.py").exists():
        parser.error(f"{options.beside} is no checkout of gpu-epsi")
    if set(options.suites) - set(SUITES):
        parser.error(f"the suites are {', '.join(SUITES)}")
    options.output.mkdir(parents=True, exist_ok=True)
    described = machine(options.device)
    for suite in options.suites or ("routes", "sizes"):
        rows, heading = dict[str, dict[str, Any]](), f"# {suite}, on {described['device']}\n\n{SUITES[suite].__doc__}"
        for name, figures in SUITES[suite](options):
            rows[name] = figures
            print(suite, name, {key: value and float(f"{value:.4g}") for key, value in figures.items()}, flush=True)
            (options.output / f"{suite}.json").write_text(
                json.dumps({"machine": described, "rows": rows}, indent=1, default=float)
            )
            (options.output / f"{suite}.md").write_text(f"{heading}\n\n{table(rows)}\n")
        if suite == "routes":
            plot(rows, options.output / "score-against-time.png")


if __name__ == "__main__":
    main()
