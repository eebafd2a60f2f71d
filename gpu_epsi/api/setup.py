"""The set-up that runs on files and on arrays share: the device, the editing, and the windows."""

import numpy as np

from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.findings import Finding
from gpu_epsi.pipeline.calibration import sounded
from gpu_epsi.pipeline.conditioning import Calibration
from gpu_epsi.pipeline.line_run import LineRun
from gpu_epsi.pipeline.memory import needs_of, plan_of
from gpu_epsi.pipeline.preparation import prepared
from gpu_epsi.progress import Stopwatch
from gpu_epsi.runtime.devices import choose_device, fitting, kept_on
from gpu_epsi.runtime.plan import Plan
from gpu_epsi.runtime.ranks import Ranks
from gpu_epsi.settings import Settings
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.job import Job


class Setup:
    """A line that is edited and sounded. `doubts` are those given, and all that this found."""

    def __init__(
        self, recorded: Window, settings: Settings, doubts: list[Finding], ranks: Ranks, stopwatch: Stopwatch
    ) -> None:
        self._settings, self._ranks, self._device = settings, ranks, choose_device(settings, ranks)
        stopwatch.begin("editing")
        kept = ranks.on_each(lambda: kept_on(self._device, recorded, settings))
        self.line, self.doubts = prepared(kept, settings, doubts, ranks, self._device.backend)
        stopwatch.begin("planning")
        if recorded.precision == np.float64:  # editing only judges traces, for which single precision is enough
            self._device = choose_device(settings, ranks, double=True)
        with single_threaded_blas(), self._device.backend.active():
            self.calibration: Calibration = ranks.on_first(lambda: sounded(self.line, settings, self._device.backend))

    def plan(self, wants_response: bool) -> Plan:
        return plan_of(self.line, self.calibration, Job(self._settings, self._device.backend, wants_response))

    def line_run(self, plan: Plan, wants_response: bool) -> LineRun:
        """It refuses a plan whose windows do not fit in memory."""
        needs = needs_of(self.line, plan, self.calibration, Job(self._settings, self._device.backend, wants_response))
        backend = fitting(self._device, self.line, needs, self._settings, self._ranks)
        return LineRun(plan, self.line, self.calibration, Job(self._settings, backend, wants_response), self._ranks)
