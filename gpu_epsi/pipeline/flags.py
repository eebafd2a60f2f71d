"""Choices that the data rule out, and choices that have no effect beside the others."""

from collections.abc import Iterator

from gpu_epsi.choices import CHOICES, METHODS, SCATTERING_SOLVERS
from gpu_epsi.errors import EpsiError
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.settings import Settings
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.headers import Acquisition
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.scene import WATER_VELOCITY

NEED_A_WAVELET = ("iterations", "sigma", "band", "padding", "mute", "wavelet_window")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def no_effect(what: str, when: str) -> Finding:
    return Finding(Kind.NO_EFFECT, (what, when))


def refuse_impossible(settings: Settings, line: Window) -> None:
    record, nyquist = line.samples_from_zero * line.dt, 0.5 / line.dt
    deepest = record * (settings.water_velocity or WATER_VELOCITY) / 2
    if (settings.water_depth or 0) > deepest:
        raise EpsiError(
            f"--water-depth {settings.water_depth:g} m lies below the {deepest:.0f} m that a record of {record:g} s "
            "reaches."
        )
    if (settings.mute or 0) >= record:
        raise EpsiError(f"--mute {settings.mute:g} s leaves nothing of a record of {record:g} s.")
    if settings.band and settings.band[0] >= nyquist:
        raise EpsiError(f"--band holds none of the data's frequencies, which end at {nyquist:g} Hz.")
    if settings.wavelet_window and max(map(abs, settings.wavelet_window)) > record:
        raise EpsiError(f"--wavelet-window must lie within the record length, {record:g} s, of time zero.")


def refuse_without_wavelet(settings: Settings) -> None:
    if not METHODS[settings.method].updates:
        raise EpsiError(
            f"The {settings.method} method finds no wavelet, and so no impulse response. Drop those outputs, or choose "
            "another method."
        )


def refuse_holding_nothing(settings: Settings) -> None:
    if settings.hold_wavelet and settings.wavelet is None:
        raise EpsiError("hold_wavelet (--hold-wavelet) needs a wavelet to hold: give one (--wavelet-in).")


def refuse_too_few_steps(settings: Settings) -> None:
    """For a run that must give the impulse response. Most methods first spend steps on the wavelet alone."""
    method = METHODS[settings.method]
    at_once = bool(method.calibration) and method.iterates(settings)
    if settings.iterations == 1 and not at_once:
        raise EpsiError("One iteration leaves no step to find the impulse response: allow at least two.")


def idle_settings(settings: Settings, geometry: Geometry) -> Iterator[Finding]:
    def chosen(name: str) -> bool:
        value = getattr(settings, name)
        return bool(value != CHOICES[name][0] if name in CHOICES else value is not None)

    method = f"with --method {settings.method}"
    unused = NEED_A_WAVELET if not METHODS[settings.method].updates else ("sigma",) * (settings.method == "srme")
    idle = dict.fromkeys((*unused, *("accelerate",) * (settings.method != "robust")), method)
    if settings.wavelet is not None:
        idle["wavelet_window"] = "with --wavelet-in"
    if not settings.polish and settings.subtraction == "pattern":
        idle["subtraction"] = "with --no-polish"
    if settings.scattering_terms != Settings.scattering_terms and settings.gaps not in SCATTERING_SOLVERS[:2]:
        idle["scattering_terms"] = "without --gaps relinearize or gauss-newton"
    if not geometry.nearest and settings.gaps != "nmo":
        idle["gaps"] = "on a line without a near gap"
    return (no_effect(flag(name), when) for name, when in idle.items() if chosen(name))


def idle_geometry(given: Acquisition, moved: set[str], geometry: Geometry) -> Iterator[Finding]:
    used, source = set(geometry.provenance.fields), f"when the geometry comes from {geometry.origin}"
    if given.far_first and given.near_offset is None:
        yield no_effect("--far-first", "without --near-offset")
    if given.shot_spacing is not None and (
        len(geometry.shots) == 1 or geometry.origin not in ("flags", "offsets and record numbers", "array indices")
    ):
        yield no_effect("--shot-spacing", "on a single shot" if len(geometry.shots) == 1 else source)
    if given.feet and not used & {"offset", "sx"} and not geometry.stated_depths.any():
        yield no_effect("--feet", f"{source}, whose lengths are in metres")
    for name in sorted((moved - used) & {"offset", "sx", "sy", "gx", "gy", "scalar", "units"}):
        yield no_effect(f"--header {name}", f"{source}: that field is empty, or is not needed")
