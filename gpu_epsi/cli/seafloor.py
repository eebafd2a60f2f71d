"""grid the sea floor, from shot gathers or from a table of soundings"""

import argparse

from gpu_epsi.cli import options
from gpu_epsi.cli.console import progress_display

USAGE = "IN OUT.npz [options]"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", help="shot gathers, or a CSV of x, y and depth in the order sailed")
    parser.add_argument("output", metavar="OUT.npz", help="x[nx], y[ny] and depth[nx, ny], in metres")
    parser.add_argument("--cell", type=float, metavar="M", help="default: one that holds a few soundings")
    parser.add_argument("--water-velocity", type=float, metavar="M/S", help="default: 1490")
    options.add_plot(parser)
    options.add_device(parser)
    options.add_quiet(parser)
    options.add_geometry(parser)


def execute(arguments: argparse.Namespace) -> None:
    from gpu_epsi.api.seafloor import seafloor_files
    from gpu_epsi.settings import Settings

    settings = Settings(device=arguments.device, water_velocity=arguments.water_velocity)
    with progress_display(not arguments.quiet) as progress:
        names = arguments.input, arguments.output
        seafloor_files(names, arguments.plot, arguments.cell, options.stated(arguments), settings, progress)
