"""model a raw streamer line, remove its multiples, print the score and write the report"""

import argparse
from pathlib import Path

from gpu_epsi.cli import options
from gpu_epsi.cli.console import printable, progress_display

USAGE = "[DIR] [options]"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", nargs="?", default="gpu-epsi-demo", help="default: gpu-epsi-demo")
    options.add_device(parser)


def execute(arguments: argparse.Namespace) -> None:
    from gpu_epsi.api.demo import run_demo
    from gpu_epsi.backends.warmup import compile_in_background

    compile_in_background()
    with progress_display() as progress:
        found = run_demo(Path(arguments.folder), arguments.device, progress)
    print(f"Score against the true primaries: {found.before:.1f} dB before, {found.after:.1f} dB after.")
    print(f"The run's own verdict: {found.verdict} The solve took {found.seconds:.1f} s.")
    print(printable(f"See {Path(arguments.folder, 'before-after.png')} and {Path(arguments.folder, 'report.html')}."))
