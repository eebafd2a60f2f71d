"""How the solve of one window went: what ranks exchange, and checkpoints store."""

import json
from dataclasses import asdict, astuple, dataclass, field

import numpy as np

from gpu_epsi.findings import Finding, Kind
from gpu_epsi.progress import Iteration, Stop
from gpu_epsi.runtime.migrations import record_values

SOUNDINGS = 400  # are kept of a window


@dataclass(frozen=True)
class Record:
    wavelet: list[float]  # in the input's units, for a plain sum over stations a group apart
    first_lag: int
    history: list[Iteration]
    findings: list[Finding]
    derived: dict[str, float]
    iterations: int | None
    seconds: float
    point_source: bool
    water_depths: list[float] | None = None  # the least and the greatest, m
    soundings: list[list[float]] = field(default_factory=list)  # x, y and depth, m
    by_moveout: bool = False
    stop_reason: str = Stop.UNKNOWN.value
    sigma: float | None = None
    stage_seconds: dict[str, float] = field(default_factory=dict, compare=False)

    @property
    def found_multiples(self) -> bool:
        return all(finding.kind is not Kind.NO_MULTIPLES for finding in self.findings)

    def to_array(self) -> np.ndarray:
        values = asdict(self) | {
            "history": [astuple(row) for row in self.history],
            "findings": [(finding.kind.name, finding.figures) for finding in self.findings],
        }
        return np.array(json.dumps({name: value for name, value in values.items() if name != "stage_seconds"}))

    @classmethod
    def from_array(cls, array: np.ndarray, field: bool, sigma: float | None = None) -> "Record":
        """`field` and `sigma` are those with which the checkpoint was begun."""
        values = record_values(json.loads(str(array)), field)
        values.setdefault("sigma", sigma)
        history = [Iteration(*row) for row in values["history"]]
        findings = [Finding(Kind[name], tuple(figures)) for name, figures in values["findings"]]
        values.update(history=history, findings=findings, seconds=0.0)
        return cls(**values)
