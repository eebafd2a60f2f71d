"""Fill a card's cache of kernels. CuPy writes each at its first use, so this runs one small job of each kind."""

from dataclasses import replace

from gpu_epsi.api.estimate import estimate_primaries
from gpu_epsi.settings import Settings
from gpu_epsi.synthetic.raw import RAW_PRESETS, RawLine, model_raw
from gpu_epsi.synthetic.relief import ReliefPreset, model_relief

SHALLOW = replace(RAW_PRESETS["platform"], channels=40, samples=300, beds=20)
DEEP = replace(RAW_PRESETS["slope"], channels=40, samples=400, beds=20)
SLOPING = ReliefPreset((120, 190), shots=14, channels=24, samples=220)


def _solve(line: RawLine, device: str) -> None:
    data, (near, second), settings = line.recorded().data, line.offsets[:2], Settings(device=device)
    estimate_primaries(
        data, line.dt, second - near, near_offset=near, shot_spacing=line.shot_spacing, settings=settings
    )


def compile_kernels(device: str) -> None:
    for line in (model_raw(SHALLOW), model_raw(DEEP, shots=24), model_relief(SLOPING)):
        _solve(line, device)
