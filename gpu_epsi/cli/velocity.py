"""find the velocity stack of a midpoint gather, despite spikes and coherent noise"""

import argparse

from gpu_epsi.choices import COHERENT_NOISE, MISFITS
from gpu_epsi.cli import options

USAGE = "IN OUT.npy [options]"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", help="a gather, midpoint gathers, or a line of shots")
    parser.add_argument("output", metavar="OUT.npy", help="[velocity, time]")
    parser.add_argument("--misfit", choices=MISFITS, default=MISFITS[0], help=f"default: {MISFITS[0]}")
    parser.add_argument("--coherent-noise", choices=COHERENT_NOISE, help="weight it down, or model it")
    parser.add_argument(
        "--velocities",
        type=float,
        nargs=3,
        default=[1200, 4500, 111],
        metavar=("FIRST", "LAST", "COUNT"),
        help="default: 1200 4500 111",
    )
    parser.add_argument(
        "--at",
        type=float,
        metavar="N",
        help="the gather's number, or metres along a line of shots (default: the middle)",
    )
    options.add_plot(parser)
    options.add_device(parser)
    options.add_quiet(parser)
    options.add_geometry(parser)


def execute(arguments: argparse.Namespace) -> None:
    from gpu_epsi.api.velocity import velocity_files

    names, choices = (arguments.input, arguments.output), (arguments.misfit, arguments.coherent_noise, arguments.device)
    velocity_files(names, arguments.plot, arguments.at, arguments.velocities, choices, options.stated(arguments))
