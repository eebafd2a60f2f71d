"""subtract a multiple model that came from elsewhere"""

import argparse

from gpu_epsi.choices import CHOICES
from gpu_epsi.cli import options
from gpu_epsi.cli.console import progress_display

USAGE = "DATA MODEL OUT [options]"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA")
    parser.add_argument("model", metavar="MODEL", help="the predicted multiples, trace for trace")
    parser.add_argument("output", metavar="OUT", help="the primaries, with the format, headers and order of DATA")
    parser.add_argument(
        "--model", dest="more", action="append", default=[], metavar="MORE", help="another, fitted with it"
    )
    parser.add_argument("--mask", metavar="F", help="traces from 0, where nothing is subtracted, to 1")
    parser.add_argument("--primaries", metavar="F", help="a model of them, which trains the pattern method")
    parser.add_argument("--method", choices=CHOICES["subtraction"], default="huber", help="default: huber")
    parser.add_argument("--stationary", action="store_true", help="one filter instead of smoothly varying ones")
    parser.add_argument("--filter-length", type=float, metavar="S", help="default: two dominant periods")
    parser.add_argument("--dimensions", type=int, choices=(1, 2, 3), help="of the filters: time, offset, shot")
    options.add_dt(parser)
    options.add_header(parser)
    options.add_device(parser)
    options.add_quiet(parser)


def execute(arguments: argparse.Namespace) -> None:
    from gpu_epsi.api.subtract_files import Names, subtract_files
    from gpu_epsi.subtraction.foreign import Subtraction

    chosen = Subtraction(arguments.method, not arguments.stationary, arguments.filter_length, arguments.dimensions)
    names = Names(
        arguments.data, [arguments.model, *arguments.more], arguments.output, arguments.mask, arguments.primaries
    )
    with progress_display(not arguments.quiet) as progress:
        subtract_files(names, options.stated(arguments), chosen, arguments.device, progress)
