"""list the devices, and check each GPU against the CPU"""

import argparse

USAGE = ""


def configure(parser: argparse.ArgumentParser) -> None:
    """There are no options."""


def execute(arguments: argparse.Namespace) -> int:
    from gpu_epsi.backends.selection import INSTALL, checked_gpu, gpu_count, select_backend
    from gpu_epsi.errors import format_bytes

    cpu = select_backend("cpu")[0]
    count, reason = gpu_count()
    failures = 0
    print(f"cpu     {cpu.description}, {format_bytes(cpu.free_bytes())} free")
    if not count:
        print(f"cuda    none: {reason.rstrip('.')}. {INSTALL}.")
    for index in range(count):
        try:
            gpu = checked_gpu(index)
            print(f"cuda:{index}  {gpu.description}, {format_bytes(gpu.free_bytes())} free: matches the CPU")
        except Exception as error:  # a broken device can raise anything
            print(f"cuda:{index}  FAILED: {error}")
            failures += 1
    return int(failures > 0)
