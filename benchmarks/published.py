"""The experiments of Lin (2015), chapters 3 to 5, on a modelled line of ours or on a user's file."""

import logging
import time
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import gpu_epsi
from benchmarks import lines
from gpu_epsi.api.inputs import Scan, Stated, interval
from gpu_epsi.synthetic.modelling import score

Rows = Iterator[tuple[str, dict[str, Any]]]
STEPS = 82
PUBLISHED_RESIDUALS = {"robust": 0.044, "epsi": 0.079}  # in so many steps, on the thesis's own line of this size
PUBLISHED_SPEED_UP = 40 / 12  # by grid continuation, with 75, 30 and 15 steps against 75
NOISE = 10 ** (-18 / 20)  # of the data's norm
GAP = 100.0  # m
PUBLISHED_GAP_ERRORS = {"three terms": 0.03}  # of the multiples that the true response predicts; 0.22 with one term


@dataclass(frozen=True)
class Line:
    """Cubes `[shot, receiver, time]` on one set of stations."""

    data: np.ndarray
    dt: float
    dx: float
    primaries: np.ndarray | None
    wavelet: Any  # the true one as a function of time, or None
    device: str

    def solver(self, **choices: Any) -> gpu_epsi.Solver:
        return gpu_epsi.Solver(self.data, self.dt, self.dx, settings=self.settings(**choices))

    def solved(self, **choices: Any) -> gpu_epsi.Result:
        return gpu_epsi.estimate_primaries(self.data, self.dt, self.dx, settings=self.settings(**choices))

    def settings(self, **choices: Any) -> gpu_epsi.Settings:
        return gpu_epsi.Settings(device=self.device, **{"accelerate": "none"} | choices)

    def score(self, estimate: np.ndarray, where: Any = ...) -> float | None:
        return None if self.primaries is None else score(estimate[where], self.primaries[where])

    @property
    def middle(self) -> int:
        return int(self.data.any(axis=2).sum(axis=1)[len(self.data) // 2 :].argmax()) + len(self.data) // 2


def _line(options: Namespace) -> Line:
    if not options.line:
        data, primaries = lines.modelled(preset := lines.STANDARD).cubes()
        return Line(data, preset.dt, preset.dx, primaries, preset.wavelet, options.device)
    scan = Scan.of(options.line, str(options.line))
    dt = interval(scan.file, None)
    geometry = scan.line(Stated(), dt)[0].geometry
    if geometry.flat or not geometry.straight:
        raise SystemExit(f"{options.line} is no straight 2D line of several shots.")

    def cube(path: Path) -> np.ndarray:
        traces = gpu_epsi.read(path).samples
        out = np.zeros((geometry.stations, geometry.stations, traces.shape[1]), traces.dtype)
        out[geometry.shot, geometry.receiver] = traces[geometry.trace]
        return out

    return Line(
        cube(options.line), dt, geometry.dx, options.primaries and cube(options.primaries), None, options.device
    )


def _gathers(line: Line, panels: dict[str, np.ndarray | None], path: Path, own_scale: str = "") -> None:
    """The middle shot of each cube, with a gain of time. All but the one named share the data's scale."""
    shown, gain = {name: cube for name, cube in panels.items() if cube is not None}, np.arange(line.data.shape[2])
    figure = Figure(figsize=(2.6 * len(shown), 5), layout="constrained")
    extent = (0, line.dx * line.data.shape[1], line.dt * len(gain), 0)
    for axes, (name, cube) in zip(figure.subplots(1, len(shown), sharey=True), shown.items()):
        clip = np.quantile(np.abs((cube if name == own_scale else line.data)[line.middle] * gain), 0.99)
        axes.imshow((cube[line.middle] * gain).T, "gray", vmin=-clip, vmax=clip, aspect="auto", extent=extent)
        axes.set(title=name, xlabel="Receiver (m)")
    figure.axes[0].set_ylabel("Time (s)")
    figure.savefig(path, dpi=100)


def _against_the_truth(line: Line, result: gpu_epsi.Result, folder: Path) -> Rows:
    times = result.wavelet_start + line.dt * np.arange(len(result.wavelet))
    figure, figures = Figure(figsize=(6, 3), layout="constrained"), {"direct_db": line.score(result.direct)}
    axes = figure.add_subplot(xlabel="Time (s)", title="The wavelet")
    axes.plot(times, result.wavelet, label="found")
    if line.wavelet:  # the modeller does not say its amplitude in the data's unit
        true = line.wavelet(times)
        true *= true @ result.wavelet / (true @ true)
        axes.plot(times, true, "--", label="true, scaled to it")
        # The response through the true wavelet: an error of phase that the two share would show here.
        source = gpu_epsi.linear_operator(0 * line.data, line.dt, true, result.wavelet_start, device=line.device)
        figures["wavelet_correlation"] = float(np.linalg.norm(true) / np.linalg.norm(result.wavelet))
        figures["response_db"] = line.score((source @ result.impulse_response.ravel()).reshape(line.data.shape))
    axes.legend()
    figure.savefig(folder / "published-wavelet.png", dpi=100)
    panels = {"Data": line.data, "Response": result.impulse_response, "Direct primaries": result.direct}
    panels |= {"Primaries": result.primaries, "True primaries": line.primaries}
    _gathers(line, panels, folder / "published-response.png", own_scale="Response")
    yield "the truth", figures | {"not_zero": float((result.impulse_response != 0).mean())}


def _pareto_paths(line: Line, folder: Path) -> Rows:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    by_norm, by_steps = figure.subplots(1, 2, sharey=True)
    for method, name in (("epsi", "original EPSI"), ("robust", "Robust EPSI")):
        choices = {"stall": False} if method == "robust" else {"accelerate": "auto"}
        result = line.solved(method=method, iterations=STEPS, sigma=0.01, **choices)
        steps, residuals, norms = np.transpose(
            [(row.gradient_steps, row.residual, row.l1_norm) for row in result.history]
        )
        (curve,) = by_norm.semilogy(norms, residuals, ".-", label=name)
        by_steps.plot(steps, residuals, ".-")
        by_steps.plot(STEPS, PUBLISHED_RESIDUALS[method], "*", color=curve.get_color(), markersize=12)
        figures = {"steps": steps[-1], "residual": residuals[-1], "published_residual": PUBLISHED_RESIDUALS[method]}
        yield name, figures | {"l1_norm": norms[-1], "score_db": line.score(result.primaries)}
    by_norm.set(xlabel="l1 norm of the response", ylabel="Relative residual")
    by_norm.legend()
    by_steps.set(xlabel="Gradient steps", title="Stars: as published, on another line")
    figure.savefig(folder / "published-pareto.png", dpi=100)
    yield from _against_the_truth(line, result, folder)


def _curvelets(line: Line, folder: Path) -> Rows:
    noise = np.random.default_rng(0).standard_normal(line.data.shape, np.float32) * line.data.any(axis=2)[..., None]
    noisy = replace(line, data=line.data + NOISE * np.linalg.norm(line.data) / np.linalg.norm(noise) * noise)
    panels = {"Data with noise": noisy.data}
    for transform, name in (("none", "spikes"), ("curvelet", "curvelets")):
        result = noisy.solved(transform=transform)
        panels[f"Direct, by {name}"] = result.direct
        yield f"noise at 18 dB: {name}", {"direct_db": line.score(result.direct), "seconds": result.seconds}
    _gathers(line, panels | {"True primaries": line.primaries}, folder / "published-curvelets.png")


def _grid_continuation(line: Line, folder: Path) -> Rows:
    figure, paths = Figure(figsize=(6, 3.6), layout="constrained"), {}
    axes = figure.add_subplot(xlabel="Seconds", ylabel="Relative residual on each grid", yscale="log")
    for accelerate, steps in (("multigrid", 120), ("none", 75)):
        solver, started = line.solver(accelerate=accelerate, iterations=steps), time.perf_counter()
        paths[accelerate] = path = np.array(
            [(time.perf_counter() - started, own.residual, own.level) for own in solver]
        )
        for level in np.unique(path[:, 2])[::-1]:
            axes.plot(*path[path[:, 2] == level, :2].T, ".-", label=f"{accelerate}, 1:{level:.0f}")
        figures = {"seconds": path[-1, 0], "residual": path[-1, 1], "score_db": line.score(solver.result().primaries)}
        yield f"--accelerate {accelerate} --iterations {steps}", figures
    plain, (seconds, residual, _) = paths["none"], paths["multigrid"][-1]
    same = plain[np.argmax(plain[:, 1] <= max(residual, plain[:, 1].min())), 0]
    yield "grid continuation, to one residual", {"speed_up": same / seconds, "published_speed_up": PUBLISHED_SPEED_UP}
    axes.legend()
    figure.savefig(folder / "published-continuation.png", dpi=100)


def _gaps(line: Line, folder: Path) -> Rows:
    distance = line.dx * np.abs(np.subtract(*np.indices(line.data.shape[:2])))
    live = line.data.any(axis=2)
    gap, panels = live & (distance < distance[live].min() + GAP), {"Data": line.data}
    cut = replace(line, data=line.data * ~gap[..., None])
    for name, choices in (
        ("moveout alone", {"gaps": "nmo"}),
        ("data updates", {"gaps": "reconstruct"}),
        ("two terms", {"gaps": "relinearize", "scattering_terms": 2}),
        ("three terms", {"gaps": "relinearize"}),
        ("Gauss-Newton", {"gaps": "gauss-newton"}),
    ):
        result, kept = cut.solved(**choices), live & ~gap
        panels[name.capitalize()], figures = result.filled, {"filled_db": score(result.filled[gap], line.data[gap])}
        figures |= {"score_db": line.score(result.primaries, kept), "direct_db": line.score(result.direct, gap)}
        if line.primaries is not None:
            figures["multiples_error"] = 10 ** (-score(result.multiples[kept], (line.data - line.primaries)[kept]) / 20)
        yield f"a gap of {GAP:g} m: {name}", figures | {"published_error": PUBLISHED_GAP_ERRORS.get(name)}
    _gathers(line, panels, folder / "published-gaps.png")


def published(options: Namespace) -> Rows:
    """Lin's experiments: the Pareto path, the wavelet and the response, curvelets, grid continuation and gaps."""
    logging.getLogger("gpu_epsi").setLevel(logging.ERROR)
    line = _line(options)
    for experiment in (_pareto_paths, _curvelets, _grid_continuation, _gaps):
        yield from experiment(line, options.output)
