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
from gpu_epsi.cli.console import ConsoleHandler, stop_signals
from gpu_epsi.cli.startup import defer_numpy_s_tools
from gpu_epsi.errors import EpsiError, Stopped, describe
from gpu_epsi.runtime.launcher import launched
from gpu_epsi.version import __version__

LIBRARY_OBJECTS = 300_000  # more than loading SciPy and Numba makes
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
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n" if launched()[0] == 0 else None)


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
    arguments = build_parser().parse_args()
    defer_numpy_s_tools()
    status = _execute(arguments)
    gc.freeze()  # and again at exit
    return status


def main(argv: Sequence[str] | None = None) -> int:
    return _execute(build_parser().parse_args(argv))


def _execute(arguments: argparse.Namespace) -> int:
    rank = launched()[0]
    log, handler = logging.getLogger("gpu_epsi"), ConsoleHandler()
    level = log.level
    if rank == 0:
        log.addHandler(handler)
        log.setLevel(logging.WARNING if getattr(arguments, "quiet", False) else logging.INFO)
    try:
        with stop_signals():
            if rank and arguments.command != "run":
                return 0  # only `run` shares its work; the rest is done once
            return COMMANDS[arguments.command].execute(arguments) or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (EpsiError, OSError, MemoryError) as error:
        log.error("%s", describe(error))
        return 1
    except (Stopped, KeyboardInterrupt) as stop:
        resume = " The same command resumes from the checkpoint." if getattr(arguments, "checkpoint", None) else ""
        log.warning("Stopped; no output was written.%s", resume)
        return 128 + (stop.args[0] if isinstance(stop, Stopped) else signal.SIGINT)
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
