"""What is measured. Each suite yields rows: a name and its figures."""

import math
import shutil
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpu_epsi
from benchmarks import floors, lines
from benchmarks.device import device
from benchmarks.peer import pylops_and_spgl1
from benchmarks.published import published
from benchmarks.raw import raw
from benchmarks.runs import Case, compared
from benchmarks.sail import sail, sail_cost
from benchmarks.toolbox import low_frequencies, near_gap, radon, seafloor, subtraction, velocity
from benchmarks.verdicts import verdicts
from gpu_epsi.backends.selection import select_backend
from gpu_epsi.files.reading import open_seismic
from gpu_epsi.files.writing import writer_like
from gpu_epsi.survey.sampling import Gains
from gpu_epsi.synthetic.presets import PRESETS

Rows = Iterator[tuple[str, dict[str, Any]]]
ROUTES = ("", "--accelerate multigrid", "--accelerate none", "--method srme", "--method hybrid", "--method epsi")
TRUE_TO = 1200.0  # m of offset; beyond it the modeller's primaries are poor, since their waves graze the surface


def _timed(case: Case, flags: str, unit: float) -> dict[str, Any]:
    figures = case.run(flags)
    return {**figures, "predictions": figures["seconds"] / unit}


def routes(options: Namespace) -> Rows:
    """150 x 150 x 512: the unit, a step and its floor, every method, and the peer."""
    line = lines.modelled(lines.STANDARD)
    unit = floors.prediction_seconds(150, 512)
    data, primaries = line.cubes()
    step = floors.step_and_floor(select_backend(options.device)[0], data, 0.004, 15)
    case = Case(line, lines.fixed_spread(150), options)
    yield "one prediction", {"seconds": unit}
    yield "input", {"score_db": case.score(case.input)}
    yield (
        "gradient step",
        {
            **step,
            "over_floor": step["step_seconds"] / step["floor_seconds"],
            "predictions": step["step_seconds"] / unit,
        },
    )
    case.measured("--iterations 1")  # compiles, if this is the first run
    for flags in ROUTES:
        yield flags or "default", _timed(case, flags, unit)
    if options.peer_iterations:
        peer = pylops_and_spgl1(
            data, primaries, 15, gpu_epsi.estimate_primaries(data, 0.004, 15), options.peer_iterations
        )
        slower = peer["seconds"] / peer["steps"] / step["step_seconds"]
        yield "PyLops and spgl1", {**peer, "predictions": peer["seconds"] / unit, "step_over_ours": slower}


def streamer(options: Namespace) -> Rows:
    """The same line, towed: offsets of 105 to 1200 m."""
    line = lines.modelled(lines.STANDARD)
    unit = floors.prediction_seconds(150, 512)
    shot, receiver = lines.fixed_spread(150)
    for step, choices in (
        (1, ("", "--gaps nmo", "--gaps radon", "--gaps relinearize", "--method hybrid")),
        (2, ("",)),
        (4, ("",)),
    ):
        kept = (shot - receiver >= 7) & (shot - receiver <= 80) & (shot % step == 0)
        case = Case(line, (shot[kept], receiver[kept]), options)
        for flags in (*choices, "--method srme --gaps nmo"):
            yield f"shot step {step}: {flags or 'default'}", _timed(case, flags, unit)


def shallow(options: Namespace) -> Rows:
    """95 m of water and an air gun, 64 x 64 x 256: complete, and towed with offsets of 87 to 600 m."""
    line = lines.modelled(PRESETS["shelf"])
    shot, receiver = lines.fixed_spread(64)
    for name, kept in (("complete", shot >= 0), ("towed", (shot - receiver >= 7) & (shot - receiver <= 48))):
        case = Case(line, (shot[kept], receiver[kept]), options)
        for flags in (
            ROUTES
            if name == "complete"
            else ("", "--gaps nmo", "--gaps radon", "--gaps relinearize", "--method hybrid", "--method srme --gaps nmo")
        ):
            yield f"{name}: {flags or 'default'}", case.run(flags)


def curvelets(options: Namespace) -> Rows:
    """The cost of curvelets on the complete shallow line, over that of the same inversion without them."""
    case = Case(lines.modelled(PRESETS["shelf"]), lines.fixed_spread(64), options)
    runs = (partial(case.measured, f"--accelerate none {flags}") for flags in ("--transform curvelet", ""))
    figures, ratios = compared(*runs)
    yield "--transform curvelet", {**figures, **{f"{name}_over_none": ratio for name, ratio in ratios.items()}}


def editing(options: Namespace) -> Rows:
    """Whole runs of clean lines, start-up included, with and without editing: medians of 21 pairs."""
    line, (shot, receiver) = lines.modelled(lines.STANDARD), lines.fixed_spread(150)
    towed = (shot - receiver >= 7) & (shot - receiver <= 80)
    for name, case in (
        ("complete", Case(line, (shot, receiver), options)),
        ("towed", Case(line, (shot[towed], receiver[towed]), options)),
        ("256 x 256 x 512", Case(lines.modelled(lines.LARGE), lines.fixed_spread(256), options, 512)),
    ):
        edited, ratios = compared(case.measured, partial(case.measured, "--no-editing"), 21, math.inf)
        yield name, {"wall_seconds": edited["wall_seconds"], "over_no_editing": ratios["wall_seconds"]}


def sizes(options: Namespace) -> Rows:
    """How the default's cost grows, up to 361 x 361 x 1024."""
    line = lines.modelled(lines.LARGE)
    for stations, samples in ((64, 256), (128, 512), (256, 512), (361, 1024)):
        case = Case(line, lines.fixed_spread(stations), options, samples, TRUE_TO)
        unit = floors.prediction_seconds(stations, samples, 2)
        yield f"{stations} x {stations} x {samples}", _timed(case, "", unit)


def large(options: Namespace) -> Rows:
    """361 x 361 x 1024 with Lassos on every gather."""
    case = Case(lines.modelled(lines.LARGE), lines.fixed_spread(361), options, scored=TRUE_TO)
    yield "--accelerate none", _timed(case, "--accelerate none", floors.prediction_seconds(361, 1024, 2))


def lengths(options: Namespace) -> Rows:
    """Lines of 96 channels and 256 samples, and two ranks beside one."""
    line = lines.modelled(lines.LARGE)
    for shots in (300, 3000, 12_000):
        yield f"{shots} shots", Case(line, lines.towed(shots, 96), options, 256, TRUE_TO).run()
    mpiexec = shutil.which("mpiexec", path=str(Path(sys.executable).parent))
    case = Case(line, lines.towed(3000, 96), options, 256, TRUE_TO)
    for ranks in (1, 2) if mpiexec else ():
        yield (
            f"3000 shots, {ranks} single-threaded rank(s)",
            case.run(launcher=(str(mpiexec), "-n", str(ranks)), threads=1),
        )


def survey(options: Namespace) -> Rows:
    """1000 shots at every second station, 240 channels, 1500 samples."""
    case = Case(lines.modelled(lines.SURVEY, 248), lines.towed(1000, 240, step=2), options, scored=TRUE_TO)
    yield "survey", case.run("--max-memory 8G")


def files(options: Namespace) -> Rows:
    """Reading and rewriting 1 GB, beside segyio."""
    import segyio

    case = Case(lines.modelled(lines.LARGE), lines.towed(2400, 96), options)
    file = open_seismic(case.input)
    samples = gpu_epsi.read(case.input).samples

    def their_read() -> None:
        with segyio.open(case.input, ignore_geometry=True) as theirs:
            theirs.trace.raw[:]

    def their_write() -> None:
        with segyio.open(shutil.copyfile(case.input, case.output), "r+", ignore_geometry=True) as theirs:
            theirs.trace.raw[:] = samples

    def our_write() -> None:
        case.output.write_bytes(b"")
        writer = writer_like(file, (case.output, case.output.name), Gains.none(file.traces), file.dt)
        writer.begin()
        writer.write(np.arange(file.traces), samples)

    for name, ours, theirs in (
        ("read", lambda: gpu_epsi.read(case.input), their_read),
        ("write", our_write, their_write),
    ):
        seconds = floors.median_seconds(ours, 2)
        yield name, {"seconds": seconds, "speed_over_segyio": floors.median_seconds(theirs, 2) / seconds}


def imaging(options: Namespace) -> Rows:
    """RTM beside the inversion, on a line over a dome. It also draws imaging.png."""
    from matplotlib.figure import Figure
    from scipy.ndimage import gaussian_filter

    line = lines.modelled(PRESETS["dome"])
    velocity = line.preset.earth(15.0 * np.arange(line.preset.stations), 5.0 * np.arange(181))[0]
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    extent = (0, 15 * len(velocity), 900, 0)
    panels[0].imshow(velocity.T, extent=extent, aspect="auto")
    panels[0].set(title="True velocity (1500 to 3300 m/s)", xlabel="Position (m)", ylabel="Depth (m)")
    for axes, method, title in zip(
        panels[1:], ("rtm", "multiples"), ("RTM of the data with multiples", "gpu-epsi image")
    ):
        started = time.perf_counter()
        result = gpu_epsi.image(line.cubes()[0], 1 / gaussian_filter(1 / velocity, (3, 8)), 0.004, 15, 5, method=method)
        yield method, {"seconds": time.perf_counter() - started, "rtms_of_wave_solves": result.cost}
        clip = 0.3 * np.abs(result.image).max()
        axes.imshow(result.image.T, extent=extent, aspect="auto", cmap="gray", vmin=-clip, vmax=clip)
        axes.set(title=title, xlabel="Position (m)")
    figure.savefig(options.output / "imaging.png", dpi=90)


SUITES: dict[str, Callable[[Namespace], Rows]] = {
    suite.__name__: suite
    for suite in (
        routes,
        sizes,
        raw,
        verdicts,
        published,
        sail,
        sail_cost,
        streamer,
        shallow,
        curvelets,
        editing,
        device,
        large,
        lengths,
        survey,
        files,
        radon,
        velocity,
        subtraction,
        near_gap,
        low_frequencies,
        seafloor,
        imaging,
    )
}
