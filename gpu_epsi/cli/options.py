"""Options that several commands share."""

import argparse
import re
from typing import Any

from gpu_epsi.choices import CHOICES

GEOMETRY = ("dt", "near_offset", "receiver_spacing", "shot_spacing", "far_first", "feet", "header", "navigation")
GEOMETRY_USAGE = "geometry, where the headers lack it"


def size(text: str) -> int:
    """8G, 8GB, 500M or 1.5GiB."""
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i)?)?b?\s*", text, re.I)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 8G or 500M")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index((match[2] or " ").lower()))


def add_dt(group: Any) -> None:
    group.add_argument("--dt", type=float, metavar="S", help="sample interval in seconds")


def add_header(group: Any) -> None:
    group.add_argument(
        "--header", action="append", metavar="NAME=BYTE:TYPE", help="where a field lies, such as offset=181:i4"
    )


def add_device(group: Any) -> None:
    group.add_argument("--device", default="auto", metavar="auto|cpu|cuda[:N]")


def add_choices(group: Any) -> None:
    for name, choices in CHOICES.items():
        group.add_argument(f"--{name}", choices=choices, default=choices[0], metavar="|".join(choices))


def add_plot(group: Any) -> None:
    group.add_argument("--plot", metavar="F.png", help="a picture of the result")


def add_quiet(group: Any) -> None:
    group.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def add_geometry(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(GEOMETRY_USAGE)
    add_dt(group)
    group.add_argument("--near-offset", type=float, metavar="M", help="of the nearest channel; overrides the headers")
    group.add_argument("--receiver-spacing", type=float, metavar="M")
    group.add_argument("--shot-spacing", type=float, metavar="M")
    group.add_argument("--far-first", action="store_true", help="channel 1 is the farthest")
    group.add_argument("--feet", action="store_true", help="lengths in the headers are in feet")
    add_header(group)
    group.add_argument("--navigation", metavar="F", help="the sources: a table of record, x and y, or P1/90")


def stated(arguments: argparse.Namespace) -> Any:
    from gpu_epsi.api.inputs import Stated

    given: dict[str, Any] = {name: getattr(arguments, name, None) for name in GEOMETRY}
    return Stated.of(**given)
