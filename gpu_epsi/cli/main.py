"""The `gpu-epsi` command."""

import argparse
import gc
import logging
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from gpu_epsi.cli import compile as compile_command
from gpu_epsi.cli import demo, devices, image, info, radon, run, seafloor, subtract, velocity
from gpu_epsi.cli.console import ConsoleHandler, silence
from gpu_epsi.errors import EpsiError, Stopped, describe, is_lack_of_memory
from gpu_epsi.runtime.launcher import has_the_launcher_s_streams, launched
from gpu_epsi.signals import Stop, stop_signals
from gpu_epsi.version import __version__

LIBRARY_OBJECTS = 300_000  # more than loading SciPy and Numba makes
LEAST_ADDRESS_SPACE = 400 << 20  # bytes; OpenBLAS tries for ever if it loads and cannot map its buffer
COMMANDS = {
    "run": run,
    "info": info,
    "demo": demo,
    "subtract": subtract,
    "radon": radon,
    "velocity": velocity,
    "seafloor": seafloor,
    "image": image,
    "devices": devices,
    "compile": compile_command,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="gpu-epsi", description="Remove surface multiples from marine seismic lines.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"gpu-epsi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        summary = module.__doc__ or ""
        module.configure(
            commands.add_parser(
                name,
                help=summary,
                description=summary,
                usage=f"gpu-epsi {name} {module.USAGE}".strip(),
                prog=f"gpu-epsi {name}",
                allow_abbrev=False,
            )
        )
    return parser


def launch() -> int:
    """The process's entry point. Unlike `main`, it may change the whole process, to start and end it sooner."""
    gc.set_threshold(LIBRARY_OBJECTS)  # or the collector scans the libraries' objects while they load
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:  # it is closed, so the next file to be opened would take its place, and get its messages
            silence(descriptor)
    try:
        return main()
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    finally:
        for descriptor, stream in enumerate((sys.stdout, sys.stderr), 1):
            try:
                if stream:
                    stream.flush()
            except OSError:
                silence(descriptor)
        gc.freeze()  # and again at exit


def main(argv: Sequence[str] | None = None) -> int:
    return _execute(build_parser().parse_args(argv))


def _command(arguments: argparse.Namespace) -> int:
    if sys.platform == "linux":
        import resource

        if 0 <= resource.getrlimit(resource.RLIMIT_AS)[0] < LEAST_ADDRESS_SPACE:
            raise MemoryError(f"the libraries alone need an address space of {LEAST_ADDRESS_SPACE >> 20} MiB")
    if (task := launched()).size > 1:
        from gpu_epsi.backends.host import share_with

        if "-" in vars(arguments).values() and has_the_launcher_s_streams():
            raise EpsiError("A pipe cannot be shared among a launcher's tasks. Name files that they all see.")
        share_with(task.local_size, task.local_rank)
    status = COMMANDS[arguments.command].execute(arguments) or 0
    if sys.stdout:
        sys.stdout.flush()
    return int(status)


def _execute(arguments: argparse.Namespace) -> int:
    log, handler, stop = logging.getLogger("gpu_epsi"), ConsoleHandler(), Stop()
    level, arguments.console = log.level, handler
    log.addHandler(handler)
    log.setLevel(logging.WARNING if getattr(arguments, "quiet", False) else logging.INFO)
    try:
        with stop_signals(stop):
            return _command(arguments)
    except BaseException as error:
        # A library may turn a signal's exception into one of its own.
        if isinstance(error, Stopped | KeyboardInterrupt) or (stop.number and not stop.deferred):
            resume = " The same command resumes from the checkpoint." if getattr(arguments, "checkpoint", None) else ""
            log.warning("Stopped; no output was written.%s", resume)
            return 128 + (error.args[0] if isinstance(error, Stopped) else stop.number or signal.SIGINT)
        if isinstance(error, BrokenPipeError):
            return 141
        if not isinstance(error, EpsiError | OSError) and not is_lack_of_memory(error):
            raise
        log.error("%s", describe(error))
        return 1
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
