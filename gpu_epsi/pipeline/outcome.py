"""What the records of a line's windows say together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_epsi.assessment.verdict import Grade, Verdict, of_line, of_stretch
from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.findings import SPREADING, Finding, Kind
from gpu_epsi.pipeline.causes import hidden_by
from gpu_epsi.pipeline.flags import idle_settings
from gpu_epsi.pipeline.line_run import LineRun
from gpu_epsi.progress import Iteration
from gpu_epsi.wavefield.wavelet import Wavelet

DEPTH_SLACK = (0.15, 0.08)  # dominant wavelengths, and a share: a stated depth may be for another datum or velocity


class StretchVerdict(NamedTuple):
    first_shot: int
    last_shot: int
    verdict: str
    reasons: list[str]
    multiples_left: float | None  # their energy over that of the removed ones


class Outcome(NamedTuple):
    run: LineRun

    def wavelet(self) -> Wavelet:
        """The mean of the windows', in the input's units."""
        found = [record for record in self.run.records if record.found_multiples] or self.run.records
        spans = [record.first_lag + np.arange(len(record.wavelet)) for record in found]
        lags = np.arange(min(span[0] for span in spans), max(span[-1] for span in spans) + 1)
        samples = [np.interp(lags, span, record.wavelet, 0, 0) for span, record in zip(spans, found)]
        return Wavelet(np.mean(samples, axis=0), int(lags[0]))

    def history(self) -> list[Iteration]:
        """Of the first window that took steps."""
        return next((record.history for record in self.run.records if record.history), [])

    def stop_reason(self) -> str:
        """Of the window that `history` is of."""
        return next((record for record in self.run.records if record.history), self.run.records[0]).stop_reason

    def stage_seconds(self) -> dict[str, float]:
        """Summed over the windows that were solved in this run, on whichever rank."""
        parts = [record.stage_seconds for record in self.run.records]
        parts = [self.run.pilot.stopwatch.read(), *parts] if self.run.pilot else parts
        parts += [{"assessment": self.run.evidence.seconds}] if self.run.evidence else []
        return {stage: sum(part.get(stage, 0.0) for part in parts) for own in parts for stage in own}

    def primaries_kept(self) -> float | None:
        """The least share of any planted primary. None until the line is done, or where none could be planted."""
        evidence, changed = self.run.evidence, any(record.found_multiples for record in self.run.records)
        if not evidence or (changed and not evidence.kept):
            return None
        return float(np.clip(min(evidence.kept, default=1), 0, 1))

    def verdict(self, findings: list[Finding]) -> Verdict | None:
        """Of the whole line, once that is done."""
        evidence = self.run.evidence
        return of_line(evidence.stretches, evidence.kept, findings) if evidence else None

    def stretches(self, shots: Callable[[int], int]) -> list[StretchVerdict]:
        """`shots` gives the number by which the user knows the shot of one of the input's traces."""
        evidence, found = self.run.evidence, list[StretchVerdict]()
        for stretch in evidence.stretches if evidence else ():
            assert evidence
            grade, reasons, left = of_stretch(stretch, evidence.kept)
            found.append(StretchVerdict(shots(stretch.traces[0]), shots(stretch.traces[1]), str(grade), reasons, left))
        return found

    def soundings(self) -> np.ndarray:
        """`[sounding, (x, y, depth)]` of the sea floor, m."""
        return np.array([row for record in self.run.records for row in record.soundings]).reshape(-1, 3)

    def decisions(self) -> list[str]:
        records = self.run.records
        said = [SPREADING[any(record.point_source for record in records)]]
        depths = [depth for record in records if record.found_multiples for depth in record.water_depths or ()]
        if depths:
            ends = sorted({round(depth, 1 if max(depths) < 20 else None) for depth in (min(depths), max(depths))})
            said.append(f"The sea floor was found at {' to '.join(map(str, ends))} m.")
        if any(record.by_moveout for record in records):
            said.append("A Radon filter took what was left of the multiples, where their moveout set them apart.")
        return said

    def _cause(self) -> list[Finding]:
        run = self.run
        with single_threaded_blas(), run.job.backend.active():
            found = run.ranks.on_first(lambda: hidden_by(run.line, run.job.backend, run.job.settings))
        return [found] if found else []

    def _overruled_depth(self) -> list[Finding]:
        """Beside the headers, or beside what the first reflection says of a depth that the user gave."""
        run, scene = self.run, self.run.calibration.scene
        given, headers = run.job.settings.water_depth, run.line.geometry.depths.water
        sounded = [
            scene.velocity * own.time / 2 for own in run.calibration.soundings if np.isfinite(own.pick) or not given
        ]

        def differ(found: float, stated: float) -> bool:
            return abs(found - stated) > DEPTH_SLACK[0] * scene.wavelength + DEPTH_SLACK[1] * found

        if given:
            nearest = float(np.clip(given, min(sounded), max(sounded))) if sounded else given
            return [Finding(Kind.WRONG_DEPTH, (nearest, given))] if differ(nearest, given) else []
        depths = [row[2] for record in run.records if record.found_multiples for row in record.soundings]
        if not headers.any() or not depths or len(run.records) < len(run.windows):
            return []
        found, stated = float(np.median(depths)), float(np.median(headers[headers > 0]))
        return [Finding(Kind.DEPTH_OVERRULED, (stated, found))] if differ(found, stated) else []

    def findings(self) -> list[Finding]:
        """Windows give the same warning with different figures, and one of each kind is enough."""
        run, records = self.run, self.run.records
        by_kind = {finding.kind: finding for record in records for finding in record.findings}
        by_kind.pop(Kind.NO_MULTIPLES, None)
        empty, count = sum(not record.found_multiples for record in records), len(records)
        found = [Finding(Kind.NO_MULTIPLES) if empty == count else Finding(Kind.SOME_WITHOUT_MULTIPLES, (empty, count))]
        verdict = self.verdict([])
        causes = self._cause() if verdict and (2 * empty > count or verdict.grade is not Grade.GOOD) else []
        idle = idle_settings(run.job.settings, run.line.geometry)
        return [*(found if empty else []), *(causes or self._overruled_depth()), *by_kind.values(), *idle]
