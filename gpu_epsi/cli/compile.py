"""compile the CPU's loops and the GPU's kernels now, so that the first run need not"""

import argparse

from gpu_epsi.cli import options
from gpu_epsi.cli.console import only_errors

USAGE = "[--device auto|cpu|cuda[:N]]"


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_device(parser)


def execute(arguments: argparse.Namespace) -> None:
    from gpu_epsi.api.compile import compile_kernels
    from gpu_epsi.backends.selection import select_backend
    from gpu_epsi.backends.warmup import compile_loops
    from gpu_epsi.settings import Settings

    backend, reason = select_backend(Settings(device=arguments.device).device)
    compile_loops()
    if backend.card is None:
        print(f"The CPU's loops are compiled, and no GPU's kernels ({reason.rstrip('.')}).")
        return
    with only_errors():
        compile_kernels(arguments.device)
    print(f"The CPU's loops are compiled, and the kernels of {backend.description}.")
