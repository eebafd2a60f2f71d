"""make a depth image from data that still hold their multiples"""

import argparse

from gpu_epsi.choices import IMAGING_METHODS
from gpu_epsi.cli import options
from gpu_epsi.cli.console import progress_display

USAGE = "IN VELOCITY OUT [options]"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", help="shot gathers")
    parser.add_argument("velocity", metavar="VELOCITY", help="smooth, in m/s: SEG-Y, or .npy as [station, depth]")
    parser.add_argument("output", metavar="OUT", help="the image, on the grid of VELOCITY: SEG-Y, or .npy by its name")
    parser.add_argument("--dz", type=float, metavar="M", help="depth step of VELOCITY")
    parser.add_argument(
        "--method", choices=IMAGING_METHODS, default=IMAGING_METHODS[0], help=f"default: {IMAGING_METHODS[0]}"
    )
    parser.add_argument("--iterations", type=int, metavar="N", help="gradient steps")
    parser.add_argument("--max-frequency", type=float, metavar="HZ", help="default: from the data")
    options.add_quiet(parser)
    options.add_geometry(parser)


def execute(arguments: argparse.Namespace) -> None:
    from gpu_epsi.api.image_files import image_files
    from gpu_epsi.imaging.inversion import Imaging

    chosen = Imaging(arguments.method, arguments.iterations, arguments.max_frequency)
    with progress_display(not arguments.quiet) as progress:
        names = arguments.input, arguments.velocity, arguments.output
        image_files(names, arguments.dz, options.stated(arguments), chosen, progress)
