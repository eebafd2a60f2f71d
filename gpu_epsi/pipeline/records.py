"""How the solve of one window went: what ranks exchange, and checkpoints store."""

import json
import re
from dataclasses import asdict, astuple, dataclass, field
from typing import Any

import numpy as np

from gpu_epsi.findings import Finding, Kind, Nature
from gpu_epsi.pipeline.separation import Separation
from gpu_epsi.prediction.logbook import Logbook
from gpu_epsi.progress import Iteration
from gpu_epsi.wavefield.measures import evenly

SOUNDINGS = 400  # are kept of a window
VERSION_1_FINDINGS = {  # its checkpoints hold sentences
    r"No surface multiples were found, so": Kind.NO_MULTIPLES,
    r"The data are spatially aliased at (\S+) m": Kind.ALIASED,
    r"The wavelet fills its window": Kind.FULL_WINDOW,
    r"The fit stalled at a relative residual of ([^:]+):": Kind.STALLED,
    r"The data hold a direct wave": Kind.RAW_TAKEN_AS_CLEAN,
}


def _finding(stored: Any) -> Finding:
    if not isinstance(stored, str):
        return Finding(Kind[stored[0]], tuple(stored[1]))
    match, kind = next(
        (found, kind) for start, kind in VERSION_1_FINDINGS.items() if (found := re.match(start, stored))
    )
    return Finding(kind, tuple(map(float, match.groups())))


@dataclass(frozen=True)
class Record:
    wavelet: list[float]
    first_lag: int
    shaping: list[float] | None
    history: list[Iteration]
    findings: list[Finding]
    derived: dict[str, float]
    iterations: int | None
    seconds: float
    nature: Nature
    primaries_kept: float | None = None  # version 1 did not measure it
    water_depths: list[float] | None = None  # the least and the greatest, m
    soundings: list[list[float]] = field(default_factory=list)  # x, y and depth, m
    by_moveout: bool = False
    stage_seconds: dict[str, float] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, separation: Separation, logbook: Logbook, seconds: float) -> "Record":
        source, floor = separation.source, separation.soundings
        none = [] if separation.multiples else [Finding(Kind.NO_MULTIPLES)]
        return cls(
            wavelet=source.wavelet.tolist() if source else [0.0],
            first_lag=int(source.lags[0]) if source else 0,
            shaping=None if not source or source.shaping is None else source.shaping.tolist(),
            history=list(logbook.history),
            findings=[*none, *logbook.findings, *separation.findings],
            derived=separation.derived,
            iterations=logbook.allowed,
            seconds=seconds,
            nature=separation.nature,
            primaries_kept=min(separation.kept, 1.0),
            by_moveout=separation.by_moveout,
            stage_seconds=logbook.stopwatch.read(),
            water_depths=None if floor is None else [float(floor[:, 2].min()), float(floor[:, 2].max())],
            soundings=[] if floor is None else floor[evenly(len(floor), SOUNDINGS)].round(1).tolist(),
        )

    @property
    def found_multiples(self) -> bool:
        return all(finding.kind is not Kind.NO_MULTIPLES for finding in self.findings)

    def to_array(self) -> np.ndarray:
        plain = {
            "history": [astuple(row) for row in self.history],
            "findings": [(finding.kind.name, finding.figures) for finding in self.findings],
            "nature": self.nature.name,
        }
        return np.array(
            json.dumps({name: value for name, value in (asdict(self) | plain).items() if name != "stage_seconds"})
        )

    @classmethod
    def from_array(cls, array: np.ndarray, field: bool) -> "Record":
        """In version 1, only the setting `field` told raw data from clean."""
        values = json.loads(str(array))
        typed = {
            "history": [Iteration(*row) for row in values["history"]],
            "findings": [_finding(stored) for stored in values["findings"]],
            "nature": Nature[values.get("nature", "FORCED" if field else "CLEAN")],
            "seconds": 0.0,
        }
        return cls(**values | typed)
