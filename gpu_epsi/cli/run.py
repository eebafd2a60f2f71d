"""remove the surface multiples from a SEG-Y, SU or .npy line"""

import argparse
import dataclasses
import logging
import os

from gpu_epsi.cli import options
from gpu_epsi.cli.console import progress_display
from gpu_epsi.runtime.launcher import all_have, launched
from gpu_epsi.signals import current_stop

USAGE = "IN OUT [options]"
OUTPUTS = {
    "multiples": ("--multiples", "what was removed"),
    "direct": ("--direct", "the primaries as modelled"),
    "impulse_response": ("--impulse-response", "the sparse impulse response"),
    "reconstructed": ("--reconstructed", "the traces of the near gap"),
    "filled": ("--filled", "the input, with its dead traces filled in"),
    "wavelet_out": ("--wavelet-out", "the wavelet, as text"),
    "report": ("--report", "an HTML page of figures"),
    "summary": ("--summary", "figures and settings, as JSON"),
}
PATHS = ("input", "output", "navigation", "wavelet_in", "checkpoint", *OUTPUTS)
OWN_TO_A_TASK = ("device", "max_memory", "quiet", "console")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", help="shot gathers, or a folder of them; - is SU on a pipe")
    parser.add_argument("output", metavar="OUT", help="the primaries, with the format, headers and order of IN")
    options.add_quiet(parser)
    field = parser.add_argument_group("field data")
    field.add_argument("--field", action="store_true", help="the source is a point (default: the data decide)")
    field.add_argument("--water-depth", type=float, metavar="M", help="overrides the headers and the data")
    field.add_argument("--water-velocity", type=float, metavar="M/S", help="default: 1490")
    field.add_argument("--source-depth", type=float, metavar="M", help="of the gun; overrides the headers")
    field.add_argument("--receiver-depth", type=float, metavar="M", help="account for the receiver ghost")
    field.add_argument("--no-editing", dest="editing", action="store_false", help="trust every trace, and time zero")
    options.add_geometry(parser)
    outputs = parser.add_argument_group("more outputs")
    for name, (flag, text) in OUTPUTS.items():
        outputs.add_argument(flag, dest=name, metavar="F", help=text)
    outputs.add_argument("--stack-velocity", type=float, metavar="M/S", help="for the report's stack (default: picked)")
    method = parser.add_argument_group("method (the first choice is the default)")
    options.add_choices(method)
    method.add_argument("--iterations", type=int, metavar="N", help="most gradient steps")
    method.add_argument("--sigma", type=float, metavar="FRACTION", help="relative residual to stop at")
    method.add_argument("--no-stall", dest="stall", action="store_false", help="go on when the residual stalls")
    method.add_argument("--scattering-terms", type=int, default=3, metavar="N", help="in the near gap (default: 3)")
    method.add_argument(
        "--no-polish", dest="polish", action="store_false", help="skip the varying and the Radon filters"
    )
    derived = parser.add_argument_group("overrides of what comes from the data")
    derived.add_argument("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="hertz")
    derived.add_argument("--padding", type=float, metavar="FACTOR", help="FFT length over record length")
    derived.add_argument("--mute", type=float, metavar="S", help="no primary arrives earlier")
    derived.add_argument("--wavelet-window", type=float, nargs=2, metavar=("START", "END"), help="seconds")
    derived.add_argument("--wavelet-in", metavar="F", help="a known wavelet; only its scale is fitted")
    derived.add_argument("--hold-wavelet", action="store_true", help="it has the true amplitude too: fit no scale")
    machine = parser.add_argument_group("machine")
    options.add_device(machine)
    machine.add_argument(
        "--max-memory",
        type=options.size,
        metavar="SIZE",
        help="for each process, such as 8G; a job that needs more is refused",
    )
    machine.add_argument("--checkpoint", metavar="DIR", help="save progress there, and resume from it")


def _is_shared(arguments: argparse.Namespace) -> bool:
    """Whether all tasks of a launcher have this command, on the same files. Each may have its own device and memory."""
    values = {name: value for name, value in vars(arguments).items() if name not in OWN_TO_A_TASK}
    job = {name: os.path.realpath(value) if value and name in PATHS else value for name, value in values.items()}
    return "-" not in values.values() and all_have(repr(job), arguments.output)


def execute(arguments: argparse.Namespace) -> None:
    shared = _is_shared(arguments)  # first, since the tasks wait for each other
    speaks = not shared or launched().rank == 0
    if not speaks:
        arguments.console.setLevel(logging.CRITICAL)

    from gpu_epsi.api.run import run
    from gpu_epsi.backends.warmup import compile_in_background
    from gpu_epsi.settings import Settings

    if not launched().local_rank:
        compile_in_background()
    values, log = vars(arguments), logging.getLogger("gpu_epsi")
    settings = Settings(
        **{entry.name: values[entry.name] for entry in dataclasses.fields(Settings) if entry.name in values}
    )
    passed = {
        name: values[name] for name in (*OUTPUTS, *options.GEOMETRY, "wavelet_in", "checkpoint", "stack_velocity")
    }
    # Progress is reported just after each save, so that is where a deferred SIGTERM takes effect.
    stop = current_stop()
    stop.deferred = bool(arguments.checkpoint)
    with progress_display(speaks and not arguments.quiet) as show:

        def progress(fraction: float, stage: str) -> None:
            show(fraction, stage)
            stop.check()

        summary = run(arguments.input, arguments.output, settings=settings, mpi=shared, progress=progress, **passed)
    log.info(
        "Removed multiples with %.1f%% of the input's energy in %.1f s; wrote %s.",
        100 * summary["removed_fraction"],
        summary["seconds"],
        arguments.output,
    )
    for grade in ("doubtful", "poor") if len(summary["stretches"]) > 1 else ():
        if found := [own for own in summary["stretches"] if own["verdict"] == grade]:
            spans = ", ".join(f"{own['first_shot']}-{own['last_shot']}" for own in found)
            log.info("Stretches that are %s: records %s.", grade, spans)
    log.info("Verdict: %s. %s", summary["verdict"], " ".join(summary["reasons"]))
