"""Where a run's time and memory go on a card: by stage, and by kernel."""

import logging
import re
import sys
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.card_tracers import Tracer, tracing
from gpu_epsi.backends.cuda import fourier
from gpu_epsi.progress import STAGE_BEGINS, log

COSTLIEST = 20
SAMPLING = 0.005  # s between readings of the card's memory


@contextmanager
def _memory_watch(cupy: Any) -> Iterator[dict[str, Any]]:
    """NVML's figures are for the whole card, so they hold other processes too. The dict is filled at the end."""
    figures: dict[str, Any] = {}
    try:
        import pynvml

        pynvml.nvmlInit()
        card = pynvml.nvmlDeviceGetHandleByPciBusId(cupy.cuda.Device(0).pci_bus_id)
        readings = [pynvml.nvmlDeviceGetMemoryInfo(card).used]
    except Exception as error:  # containers often lack NVML
        yield {"error": repr(error)}
        return
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(SAMPLING):
            readings.append(pynvml.nvmlDeviceGetMemoryInfo(card).used)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield figures
    finally:
        ended.set()
        thread.join()
        figures.update(before_gb=readings[0] / 1e9, peak_gb=max(readings) / 1e9)


class _Stages(logging.Handler):
    """As each stage ends, it waits for the card and charges what was done to that stage."""

    def __init__(self, cupy: Any, tracer: Tracer, compiled: Path, own_plans: Callable[[], int]) -> None:
        super().__init__()
        self._cupy, self._tracer, self._compiled, self._own_plans = cupy, tracer, compiled, own_plans
        self.stages, self.kernels = defaultdict[str, Any](Counter), defaultdict[str, Any](Counter)
        self._stage, self._before = "starting", self._totals()

    def _totals(self) -> dict[str, float]:
        # The cache gives its count of misses only in words.
        misses = re.search(r"misses: \d+ / (\d+)", repr(self._cupy.fft.config.get_plan_cache()))
        return {
            "seconds": time.perf_counter(),
            "plans": self._own_plans() + (int(misses[1]) if misses else float("nan")),
            "compilations": len(list(self._compiled.glob("*.cubin"))),
        }

    def emit(self, record: logging.LogRecord) -> None:
        if record.msg == STAGE_BEGINS:
            self.begin(str(record.args[0]))

    def begin(self, stage: str) -> None:
        self._cupy.cuda.Device(0).synchronize()
        now, figures = self._totals(), self.stages[self._stage]
        launches, waits = self._tracer.take()
        figures.update({name: now[name] - self._before[name] for name in now})
        figures.update(launches=len(launches), waits=waits, device_seconds=sum(seconds for _, seconds in launches))
        for name, seconds in launches:
            self.kernels[name].update(launches=1, seconds=seconds)
        self._stage, self._before = stage, self._totals()


def profiled(run: Callable[[], object], compiled: Path) -> dict[str, Any]:
    """`compiled` is CuPy's folder of kernels."""
    cupy, plans = sys.modules["cupy"], Counter[str]()
    make = fourier.CudaFourier.__init__

    def counted(*arguments: Any) -> None:
        plans["own"] += 2  # one each way
        make(*arguments)

    with ExitStack() as stack:
        memory, tracer = stack.enter_context(_memory_watch(cupy)), stack.enter_context(tracing(cupy))
        stack.enter_context(mock.patch.object(fourier.CudaFourier, "__init__", counted))
        stages = _Stages(cupy, tracer, compiled, lambda: plans["own"])
        stack.callback(log.setLevel, log.level)
        stack.callback(log.removeHandler, stages)
        log.setLevel(logging.DEBUG)
        log.addHandler(stages)
        run()
        stages.begin("ended")
    total = Counter[str]()
    for figures in stages.stages.values():
        total.update(figures)
    costliest = sorted(stages.kernels.items(), key=lambda entry: -entry[1]["seconds"])[:COSTLIEST]
    return {"tracer": tracer.name, **total, "memory": memory, "stages": stages.stages, "kernels": dict(costliest)}
