"""The suites of the smaller tools. Each also draws the manual's picture of its tool."""

import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import gpu_epsi
from benchmarks import lines
from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.backends.selection import select_backend
from gpu_epsi.conditioning.band import signal_band
from gpu_epsi.pipeline.moveout_filter import Choices, MoveoutFilter
from gpu_epsi.synthetic.events import DT, corrected_gather, hyperbolas, linear_noise
from gpu_epsi.synthetic.low_cut import DIVING, LOST, LowCutLine, in_band
from gpu_epsi.synthetic.modelling import score
from gpu_epsi.synthetic.presets import PRESETS

LOWEST, SPARSITY = 4.0, 1.0  # for PyLops: Hz, below which its steps would only be shorter; and the best of 0.3, 1 and 3
Rows = Iterator[tuple[str, dict[str, Any]]]


def _draw(path: Path, rows: list[dict[str, np.ndarray]], dt: float, clip: float = 0.3) -> None:
    """The panels `[trace, time]` of a row share the scale of its last."""
    figure = Figure(figsize=(10, 3.3 * len(rows)), layout="constrained")
    for row, panels in zip(figure.subplots(len(rows), len(rows[0]), sharey=True, squeeze=False), rows):
        level = clip * np.abs(list(panels.values())[-1]).max()
        for axes, (title, traces) in zip(row, panels.items()):
            extent = (0, len(traces), dt * traces.shape[1], 0)
            axes.imshow(traces.T, cmap="gray_r", vmin=-level, vmax=level, aspect="auto", extent=extent)
            axes.set_xticks([])
            axes.set_title(title, fontsize=10)
        row[0].set_ylabel("Time (s)")
    figure.savefig(path, dpi=80, pil_kwargs={"quality": 80})


def _pylops_radon(
    data: np.ndarray, offsets: np.ndarray, radon: MoveoutFilter, engine: str
) -> Iterator[tuple[float, np.ndarray]]:
    """FISTA on our parabolas, band and cut: the seconds and the multiples after every tenth iteration."""
    os.environ.setdefault("CUPY_PYLOPS", "0")
    import pylops

    moveouts, samples, far = radon.radon.moveouts, data.shape[1], offsets / offsets.max()
    padded, band = radon.radon.radon.padded, len(radon.radon.radon.matrix)
    operator = pylops.signalprocessing.FourierRadon2D(
        DT * np.arange(samples),
        far,
        moveouts,
        padded,
        flims=(round(LOWEST * padded * DT), band),
        kind="parabolic",
        engine=engine,
        dtype="float32",
    )
    operator.H @ (operator @ np.zeros(operator.dims, np.float32))  # compiles
    curved = radon.radon.curved(data[None], radon.cuts[0])[:samples, :, 0].T
    solver, seconds = pylops.optimization.cls_sparsity.FISTA(operator), 0.0
    model = solver.setup(data.ravel(), eps=SPARSITY, niter=2000)
    momentum = model.copy()
    for _ in range(200):
        started = time.perf_counter()
        for _ in range(10):
            model, momentum, _ = solver.step(model, momentum)
        seconds += time.perf_counter() - started
        yield seconds, operator @ (model.reshape(operator.dims) * curved)


def radon(options: Namespace) -> Rows:
    """One corrected gather of 96 x 750, beside PyLops' FourierRadon2D and FISTA until it does as well."""
    offsets, backend = 100 + 25.0 * np.arange(96), select_backend("cpu")[0]
    primaries, multiples = corrected_gather(offsets, 750, seed=1)
    data = (primaries + multiples + 0.02 * np.random.default_rng(0).standard_normal(primaries.shape)).astype(np.float32)
    seconds = np.inf
    for _ in range(3):
        started = time.perf_counter()
        with single_threaded_blas():
            ours = MoveoutFilter(backend, offsets, 750, DT, signal_band(data, DT, 0.0), Choices())
            found = ours.multiples(data[None])[0][0]
        seconds = min(seconds, time.perf_counter() - started)
    reached = score(primaries + multiples - found, primaries)
    yield "input", {"score_db": score(primaries + multiples, primaries)}
    yield "gpu-epsi", {"score_db": reached, "seconds": seconds}
    _draw(
        options.output / "radon.jpg",
        [{"Gather": data, "Removed": found, "Left": data - found, "True primaries": primaries}],
        DT,
    )
    for engine in ("numba",)[: bool(options.peer_iterations)]:
        for theirs, model in _pylops_radon(data, offsets, ours, engine):
            if (peer := score(primaries + multiples - model, primaries)) >= reached or theirs > 40 * seconds:
                break
        yield f"PyLops, {engine}", {"score_db": peer, "seconds": theirs, "over_ours": theirs / seconds}


def velocity(options: Namespace) -> Rows:
    """Five hyperbolas, with spikes or a linear event: the stack's difference from that of the clean gather."""
    offsets, velocities, rng = 50 + 25.0 * np.arange(48), np.linspace(1400, 3200, 61), np.random.default_rng(0)
    clean = hyperbolas(offsets)
    spiky, noisy = (
        clean + 40 * (rng.random(clean.shape) < 0.002) * rng.choice([-1, 1], clean.shape),
        clean + linear_noise(offsets),
    )

    def stack(gather: np.ndarray, **choices: str) -> np.ndarray:
        return gpu_epsi.velocity_stack(gather, DT, offsets, velocities, device=options.device, **choices)

    truth = stack(clean)
    cases = {
        "spikes": (spiky, {"l2": {"misfit": "l2"}, "huber": {}}),
        "coherent-noise": (
            noisy,
            {"neither": {}, "filter": {"coherent_noise": "filter"}, "model": {"coherent_noise": "model"}},
        ),
    }
    for name, (gather, choices) in cases.items():
        panels = {"Gather": gather * truth.max() / 2}
        for label, chosen in choices.items():
            panels[f"Stack: {label}"] = found = stack(gather, **chosen)
            yield f"{name}: {label}", {"difference_db": -score(found, truth)}
        _draw(options.output / f"{name}.jpg", [panels | {"Stack of the clean gather": truth}], DT, 0.5)


def subtraction(options: Namespace) -> Rows:
    """Eight shots of the shallow line, with a model that is late, and whose gain drifts with time and offset."""
    data, primaries = (cube[28:36] for cube in lines.modelled(PRESETS["shelf"]).cubes())
    drift = np.linspace(0.5, 2, 64)[:, None] * np.linspace(1.5, 0.5, data.shape[2])
    model, found = -np.roll(data - primaries, 2, axis=2) * drift, {}
    yield "input", {"score_db": score(data, primaries)}
    for name, choices in {
        "huber": {},
        "huber, stationary": {"varying": False},
        "l2": {"method": "l2"},
        "pattern": {"method": "pattern"},
        "pattern, given the primaries' pattern": {"method": "pattern", "primaries": np.roll(primaries, 1, axis=2)},
    }.items():
        found[name] = gpu_epsi.subtract(data, model, DT, device=options.device, **choices)
        yield name, {"score_db": score(found[name], primaries)}
    panels = {"Data": data, "Model": model, "Result": found["huber"], "True primaries": primaries}
    _draw(options.output / "subtraction.jpg", [{name: cube[4] for name, cube in panels.items()}], DT, 0.1)


def near_gap(options: Namespace) -> Rows:
    """The shallow line without offsets below 150 m: the rebuilt gap against the true one, and the primaries."""
    (data, primaries), offset = (
        lines.modelled(PRESETS["shelf"]).cubes(),
        np.subtract.outer(np.arange(64), np.arange(64)),
    )
    recorded, shot, near = offset >= 12, np.arange(12, 64)[:, None], np.arange(12)
    true, panels = data[shot, shot - near], {}
    for name, choices in {
        "nmo": {"gaps": "nmo"},
        "auto": {},
        "relinearize": {"gaps": "relinearize"},
        "hybrid": {"method": "hybrid"},
    }.items():
        settings = gpu_epsi.Settings(device=options.device, **choices)
        result = gpu_epsi.estimate_primaries(data, DT, 12.5, recorded=recorded, settings=settings)
        panels[name] = np.r_[result.reconstructed[36], data[48, 36:12:-1]]
        yield (
            name,
            {
                "gap_db": score(result.reconstructed, true),
                "score_db": score(result.primaries[recorded], primaries[recorded]),
            },
        )
    _draw(options.output / "near-gap.jpg", [panels | {"true": data[48, 48:12:-1]}], DT, 0.12)


def low_frequencies(options: Namespace) -> Rows:
    """A 10 Hz source, diving waves, a low cut at 5 Hz and 10% noise: 2 to 4 Hz against the true primaries'."""
    line, lags = LowCutLine.modelled(), DIVING.dt * np.arange(-16, 17)
    settings = gpu_epsi.Settings(accelerate="none", wavelet_window=(-0.12, 0.7), device=options.device)
    result = gpu_epsi.estimate_primaries(line.recorded, DIVING.dt, DIVING.dx, settings=settings)
    shot, silent = (
        gpu_epsi.linear_operator(line.recorded, DIVING.dt, w, lags[0]) for w in (DIVING.wavelet(lags), None)
    )
    estimates = {
        "Primaries as recorded": result.primaries,
        "With the low cut divided out": line.deconvolved(result.primaries),
        "From the impulse response": line.scaled(
            ((shot - silent) @ result.impulse_response.ravel()).reshape(line.recorded.shape)
        ),
    }
    for name, estimate in estimates.items():
        yield name, dict(zip(("score_db", "correlation"), line.scores(estimate)))
    panels = {
        name: in_band(cube[10], LOST) for name, cube in (estimates | {"True, at 2 to 4 Hz": line.primaries}).items()
    }
    _draw(options.output / "low-frequencies.jpg", [panels], DIVING.dt, 0.6)


def seafloor(options: Namespace) -> Rows:
    """6000 soundings on tracks that differ by 0.6 m, of which 1% are 25 m wrong."""
    rng, (track, along) = np.random.default_rng(0), np.divmod(np.arange(6000), 200)
    x, y = 10.0 * np.where(track % 2, 199 - along, along), 50.0 * track + rng.normal(0, 3, 6000)

    def floor(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 120 + 0.01 * x + 9 * np.sin(x / 260) * np.cos(y / 310)

    errors = 0.3 * (-1) ** track + rng.normal(0, 0.05, 6000) + 25 * (rng.random(6000) < 0.01)
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.csv"), Path(folder, "out.npz")
        np.savetxt(source, np.c_[x, y, floor(x, y) + errors], delimiter=",")
        command = ["seafloor", source, output, "--plot", options.output / "seafloor.jpg", "-q"]
        subprocess.run([sys.executable, "-m", "gpu_epsi", *command], check=True)
        with np.load(output) as grid:
            left = grid["depth"] - floor(grid["x"][:, None], grid["y"])
    yield "metres", {"error_of_soundings": errors.std(), "error_of_grid": left[1:-1, 1:-1].std()}
