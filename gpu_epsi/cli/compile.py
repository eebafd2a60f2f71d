"""compile the CPU's loops now, so that the first run need not"""

import argparse

USAGE = ""


def configure(parser: argparse.ArgumentParser) -> None:
    """There are no options."""


def execute(arguments: argparse.Namespace) -> None:
    from gpu_epsi.backends.warmup import compile_loops

    compile_loops()
    print("The loops are compiled.")
