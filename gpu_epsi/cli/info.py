"""show a file's format, geometry and gaps, and the memory a run would need"""

import argparse
import json
from typing import Any

from gpu_epsi.choices import CHOICES
from gpu_epsi.cli import options
from gpu_epsi.cli.console import printable
from gpu_epsi.errors import format_bytes

USAGE = "FILE [options]"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("--json", action="store_true", help="print JSON")
    options.add_geometry(parser)
    planned = parser.add_argument_group("of the run whose memory is estimated")
    options.add_choices(planned)
    planned.add_argument("--field", action="store_true", help="the source is a point")
    planned.add_argument("--impulse-response", action="store_true", help="the run also writes that, or --direct")


def _spread_rows(geometry: dict[str, Any]) -> list[tuple[str, str]]:
    def listed(name: str) -> str:
        return ", ".join(f"{value:z.0f}" for value in geometry[name])

    return [
        ("Sail lines", f"{geometry['sail_lines']}"),
        ("Guns", f"{geometry['guns']}, at {listed('guns_to_port')} m to port of the track"),
        ("Streamers", f"{geometry['streamers']}, with their heads at {listed('streamers_to_port')} m to port"),
        ("Near", f"offsets of {listed('near_offsets')} m"),
        ("Feathering", "{:z.1f} to {:z.1f} degrees to port".format(*geometry["feathering"])),
    ]


def _rows(info: dict[str, Any]) -> list[tuple[str, str]]:
    geometry, memory = info["geometry"], info["memory"]
    rows = [
        ("File", f"{info['file']} ({info['format']})"),
        ("Traces", f"{info['traces']} of {info['samples']} samples"),
        ("Interval", f"{1e3 * info['dt']:g} ms" if info["dt"] else "unknown"),
    ]
    if geometry:
        shots = f"every {geometry['shot_spacing']:g} m" if geometry["shot_spacing"] else "solved as a flat earth"
        rows += [
            ("Geometry", f"from {geometry['from']}; lengths in metres (--feet if the headers are not)"),
            ("Shots", f"{geometry['shots']}, {shots}"),
            (
                "Receivers",
                f"every {geometry['receiver_spacing']:g} m, "
                f"{'on one side' if geometry['one_sided'] else 'on both sides'}",
            ),
            ("Offsets", f"{geometry['near_offset']:g} to {geometry['far_offset']:g} m"),
            (
                "Gaps",
                f"{geometry['near_gap_stations']} near offsets; {geometry['dead_or_auxiliary_traces']} dead or "
                "auxiliary traces",
            ),
        ]
        rows += _spread_rows(geometry) if "feathering" in geometry else []
        rows += [("Projection", geometry["projection"])] if geometry["projection"] else []
        rows += [("Delay", f"{geometry['delay']:g} s")] if geometry["delay"] else []
    if memory:
        rows += [
            (
                "Memory",
                f"{format_bytes(memory['cpu_bytes'])} on a CPU, {format_bytes(memory['gpu_bytes'])} on a GPU, "
                f"in {memory['pieces']} window(s)",
            )
        ]
    if places := ", ".join(f"{name}={place}" for name, place in info["header_bytes"].items()):
        rows += [("Headers", places)]
    return (
        rows + [("Doubt", doubt) for doubt in info["doubts"]] + [("To run it", problem) for problem in info["problems"]]
    )


def execute(arguments: argparse.Namespace) -> None:
    from gpu_epsi.api.summary import file_info
    from gpu_epsi.files.opened import as_file
    from gpu_epsi.settings import Settings

    settings = Settings(**{name: getattr(arguments, name) for name in (*CHOICES, "field")})
    with as_file(arguments.file) as path:
        info = file_info(path, arguments.file, options.stated(arguments), settings, arguments.impulse_response)
    print(
        json.dumps(info, indent=1)
        if arguments.json
        else printable("\n".join(f"{name:10} {text}" for name, text in _rows(info)))
    )
