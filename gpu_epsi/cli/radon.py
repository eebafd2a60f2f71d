"""remove multiples by their moveout, with a sparse parabolic Radon filter"""

import argparse

from gpu_epsi.cli import options
from gpu_epsi.cli.console import progress_display

USAGE = "IN OUT [options]"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", help="midpoint gathers, or a line of shots")
    parser.add_argument("output", metavar="OUT", help="the primaries, with the format, headers and order of IN")
    parser.add_argument("--velocity", metavar="F", help="a table of time and velocity; without it, IN is NMO-corrected")
    parser.add_argument("--cut", type=float, metavar="S", help="the least moveout of a multiple, at the far offset")
    parser.add_argument("--max-moveout", type=float, metavar="S", help="and the greatest")
    options.add_device(parser)
    options.add_quiet(parser)
    options.add_geometry(parser)


def execute(arguments: argparse.Namespace) -> None:
    from gpu_epsi.api.radon import radon_files
    from gpu_epsi.pipeline.moveout_filter import Choices

    names, choices = (arguments.input, arguments.output), Choices(arguments.cut, arguments.max_moveout)
    with progress_display(not arguments.quiet) as progress:
        radon_files(names, arguments.velocity, choices, options.stated(arguments), arguments.device, progress)
