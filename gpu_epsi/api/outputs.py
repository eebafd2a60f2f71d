"""The files that a run writes, while they are being filled."""

import gc
import json
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from gpu_epsi.api.inputs import Scan
from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.files.atomic import write_whole
from gpu_epsi.files.outputs import Outputs
from gpu_epsi.files.wavelets import wavelet_bytes
from gpu_epsi.files.writing import NEW_TRACES, Writer, writer_like
from gpu_epsi.pipeline.line_run import LineRun, Products
from gpu_epsi.pipeline.outcome import Outcome
from gpu_epsi.pipeline.products import FILLED, MODELLED_PRIMARIES
from gpu_epsi.progress import log

LIKE_THE_INPUT = ("primaries", "multiples", MODELLED_PRIMARIES, "impulse_response", FILLED)  # trace for trace
TRACE_OUTPUTS = (*LIKE_THE_INPUT, "reconstructed")
REPORT_SHARE = 0.1  # of the time may go to refreshing the report


def _energy(traces: np.ndarray) -> float:
    """Single precision is several times faster, and good enough along a trace unless the squares leave its range."""
    with np.errstate(all="ignore"):
        total = float(np.vecdot(traces, traces).sum(dtype=float))
    return total if 1e-25 < total < np.inf else float(np.einsum("ij,ij->", traces, traces, dtype=float))


class TraceOutputs:
    """Every rank writes its own windows into them. `names` are the final names, and `paths` the pending files."""

    def __init__(self, names: dict[str, str], paths: dict[str, Path], scan: Scan, line: LineRun) -> None:
        self._file, self._plan, self._rows = scan.file, line.plan, line.rows
        geometry = line.plan.geometry
        counts = {"reconstructed": len(geometry.shots) * geometry.nearest}
        self.writers: dict[str, Writer] = {
            name: writer_like(scan.file, (paths[name], names[name]), scan.gains, line.line.dt, counts.get(name))
            for name in TRACE_OUTPUTS
            if name in paths
        }
        self.energies = np.zeros(3)  # of the input, the primaries and the multiples
        self.seconds = 0.0

    @property
    def products(self) -> tuple[str, ...]:
        """What the run must supply: the primaries are the input minus the multiples."""
        return tuple(dict.fromkeys("multiples" if name == "primaries" else name for name in self.writers))

    def begin(self) -> None:
        """Dead and auxiliary traces pass into the primaries untouched, and start as zeros in what is modelled."""
        others = np.setdiff1d(np.arange(self._file.traces), self._plan.geometry.trace, assume_unique=True)
        zeros = np.broadcast_to(np.float32(0), (len(others), self._file.samples))
        for name, writer in self.writers.items():
            writer.begin()
            if name == FILLED:
                writer.write(np.arange(self._file.traces), None)
            elif name != "reconstructed":
                writer.write(others, None if name == "primaries" else zeros)

    def keep(self, index: int, products: Products) -> None:
        (window, owned), started = self._plan.members(index), time.perf_counter()
        traces = window.trace[owned]
        for span in self._file.blocks(traces):
            multiples = products["multiples"][span]
            data, primaries = self.writers["primaries"].subtract(traces[span], multiples)
            self.energies += [_energy(part) for part in (data, primaries, multiples)]
        for name, writer in self.writers.items():
            if name == "reconstructed":
                template, offsets = self._plan.near_offsets(window, owned)
                template, offset = np.repeat(template, offsets.shape[1]), offsets.ravel()
                new = np.zeros(len(offset), NEW_TRACES)
                new["place"], new["channel"] = self._plan.near_places(window, owned), np.abs(offset) + 1
                new["nearer"] = np.abs(offset) * window.dx / window.distance[template]
                writer.write(window.trace[template], products[name], new)
            elif name == FILLED:
                writer.revive(self._rows(name, index), products[name])
            elif name != "primaries":  # an earlier release's checkpoint has no rows for the dead traces
                writer.write(self._rows(name, index)[: len(products[name])], products[name])
        self.seconds += time.perf_counter() - started


class Documents:
    """The wavelet, the summary and the report, which the first rank writes."""

    def __init__(
        self,
        pending: Outputs,
        line: LineRun,
        primaries: Writer,
        headers: np.ndarray,
        stack_velocity: float | None,
    ) -> None:
        self._pending, self._line, self._primaries = pending, line, primaries
        self._headers, self._stack_velocity = headers, stack_velocity
        self._next_refresh, self._preview = 0.0, list[Path]()

    def __enter__(self) -> "Documents":
        return self

    def __exit__(self, *exception: object) -> None:
        for path in self._preview:
            path.unlink(missing_ok=True)

    def _report(self, summary: dict[str, Any]) -> bytes:
        from gpu_epsi.report.page import render  # Matplotlib is slow to load

        line, plan = self._line, self._line.plan
        done = map(plan.members, line.windows[: summary["pieces_done"]])
        finished = np.isin(plan.geometry.trace, np.concatenate([window.trace[owned] for window, owned in done]))
        readers = line.line.reader, self._primaries.read_back
        with single_threaded_blas():
            page = render(summary, plan.geometry, finished, readers, self._headers, self._stack_velocity)
        return page.encode("utf-8", "replace")

    def preview(self, summary: dict[str, Any]) -> None:
        """A page of the windows so far. It has a name of its own, and lasts only as long as the run."""
        report, begun = self._pending.get("report"), time.perf_counter()
        if not report or report.is_stream or begun < self._next_refresh:
            return
        path = Path(report.name).with_name(f"{Path(report.name).stem[:100]}.so-far-{os.getpid()}.html")
        if not self._preview:
            if os.path.lexists(path):
                return
            self._preview.append(path)
            log.info("Until the run ends, %s shows the windows that are done.", path)
        write_whole(path, self._report(summary))
        gc.collect()  # Matplotlib's figures hold cycles, which would pile up along a line
        self._next_refresh = begun + (time.perf_counter() - begun) / REPORT_SHARE

    def finish(self, summary: dict[str, Any]) -> None:
        """Write them, and then give every output its name."""
        if file := self._pending.get("wavelet"):
            wavelet, dt = Outcome(self._line).wavelet(), self._line.line.dt
            file.path.write_bytes(wavelet_bytes(file.name, wavelet.samples, dt, wavelet.first * dt))
        if file := self._pending.get("summary"):
            file.path.write_text(json.dumps(summary, indent=1) + "\n")
        if file := self._pending.get("report"):
            file.path.write_bytes(self._report(summary))
        self._pending.commit()
