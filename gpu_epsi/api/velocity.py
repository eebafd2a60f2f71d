"""The velocity stack of a gather, from an array or from a file."""

import io
from contextlib import ExitStack
from typing import Any

import numpy as np

from gpu_epsi.api.arrays import real_array, refuse_time_first, result_type
from gpu_epsi.api.inputs import Stated
from gpu_epsi.api.midpoints import midpoint_gathers
from gpu_epsi.backends.host import free_bytes, single_threaded_blas
from gpu_epsi.backends.selection import select_backend
from gpu_epsi.choices import COHERENT_NOISE, MISFITS
from gpu_epsi.errors import EpsiError, format_bytes
from gpu_epsi.files.opened import as_file
from gpu_epsi.files.outputs import Output, Outputs
from gpu_epsi.imaging import velocity_stack as inversion
from gpu_epsi.progress import log
from gpu_epsi.settings import Settings, is_number, require_choice, require_positive
from gpu_epsi.survey.headers import trace_levels

ENTRY_BYTES = 40  # for each trace, sample and velocity
SLOWEST = 30.0  # m/s; less is a slowness, or in km/s


def _stack(
    gather: np.ndarray,
    times: tuple[float, float],
    offsets: np.ndarray,
    velocities: np.ndarray,
    choices: tuple[str, str | None, str],
) -> inversion.Stack:
    """`times` are the first sample's and the interval; `choices` the misfit, the remedy for noise and the device."""
    (start, dt), (misfit, coherent_noise, device) = times, choices
    require_choice("misfit", misfit, MISFITS)
    if coherent_noise is not None:
        require_choice("coherent_noise", coherent_noise, COHERENT_NOISE)
        if min(gather.shape) < 6:
            raise EpsiError("The pattern of coherent noise cannot be learnt from fewer than 6 traces or samples.")
    if not (np.isfinite(velocities) & (velocities >= SLOWEST)).all():
        raise EpsiError(f"velocities are in metres a second, and must be at least {SLOWEST:g}.")
    if (needed := ENTRY_BYTES * gather.size * len(velocities)) > free_bytes():
        raise EpsiError(f"This stack needs {format_bytes(needed)} of memory. Give fewer velocities, traces or samples.")
    backend = select_backend(Settings(device=device).device)[0]
    with single_threaded_blas(), backend.active():
        moveout = np.outer(offsets / dt, 1 / velocities)
        return inversion.velocity_stack(backend, gather, moveout, start / dt, misfit, coherent_noise)


def velocity_stack(
    gather: Any,
    dt: float | None = None,
    offsets: Any = None,
    velocities: Any = None,
    *,
    misfit: str = "huber",
    coherent_noise: str | None = None,
    device: str = "auto",
) -> Any:
    """Find the hyperbolas whose sum is a midpoint gather: d(t, x) = sum over v of m(v, sqrt(t^2 - x^2 / v^2)).

    Parameters
    ----------
    gather : array [trace, time]
        NumPy or CuPy, in any unit, from time zero; it is not modified. All-zero traces count as missing.
    dt : float
        The sample interval, s. Required.
    offsets : array [trace]
        In metres. Required.
    velocities : array [velocity]
        In m/s. Required.
    misfit : str
        "huber", which spikes and bad traces hardly move, or "l2".
    coherent_noise : str, optional
        "filter" weights the misfit by the noise's prediction-error filter; "model" gives the noise its own operator.
    device : str
        "auto", "cpu", "cuda" or "cuda:N".

    Returns
    -------
    array [velocity, time]
        The stack m, of the gather's unit and kind.

    Examples
    --------
    >>> gather = gpu_epsi.read("line.sgy").samples[:20]
    >>> gpu_epsi.velocity_stack(gather, dt=0.004, offsets=15.0 * np.arange(20), velocities=[1500, 1800]).shape[0]
    2

    References
    ----------
    Guitton and Symes (2003), Robust inversion of seismic data using the Huber norm, Geophysics.
    """
    dt, (data, restore) = require_positive("dt", dt, "seconds"), real_array(gather, "gather")
    if offsets is None or velocities is None:
        raise EpsiError("Give offsets, in metres, and velocities, in metres a second.")
    offsets, velocities = (
        real_array(offsets, "offsets")[0].astype(float),
        real_array(velocities, "velocities")[0].astype(float),
    )
    if data.ndim != 2 or data.shape[1] < 4 or offsets.shape != data.shape[:1] or velocities.ndim != 1:
        hint = " The first axis seems to be time, which must be the last." * (offsets.shape == data.shape[1:])
        raise EpsiError(
            "The shapes must be gather[trace, time], offsets[trace] and velocities[velocity], "
            f"not {data.shape}, {offsets.shape} and {velocities.shape}.{hint}"
        )
    if dt > 0.1 or not np.isfinite(offsets).all():
        raise EpsiError(f"dt is in seconds, not {dt:g}." if dt > 0.1 else "offsets must be finite.")
    if data.shape[0] == data.shape[1]:
        refuse_time_first(data, "gather")
    trace_levels(data, name="gather")
    found = _stack(data.astype(float), (0.0, dt), offsets, velocities, (misfit, coherent_noise, device))
    return restore(found.panel.astype(result_type(data)))


def velocity_files(
    names: tuple[str, str],
    plot: str | None,
    at: float | None,
    axis: list[float],
    choices: tuple[str, str | None, str],
    stated: Stated,
) -> None:
    """`names` are the input and the output, and `axis` the first and last velocity and their number."""
    if not (all(map(is_number, axis)) and axis[0] < axis[1] and axis[2] in range(2, 2001)):
        raise EpsiError("--velocities takes the first and the last, in m/s, and their number, from 2 to 2000.")
    velocities = np.linspace(axis[0], axis[1], int(axis[2]))
    named = {"stack": Output(names[1])} | ({"plot": Output(plot)} if plot else {})
    with ExitStack() as stack:
        outputs = stack.enter_context(Outputs([names[0], *stated.files], named))
        found = midpoint_gathers(stack.enter_context(as_file(names[0])), names[0], stated)
        most = max(len(gather.traces) for gather in found.gathers)
        full = [gather for gather in found.gathers if len(gather.traces) >= 0.9 * most]
        keys = np.array([gather.key for gather in found.gathers])
        slack = np.ptp(keys) / max(len(keys) - 1, 1)
        if at is not None and not keys.min() - slack <= at <= keys.max() + slack:
            what = "gathers' numbers" if found.by_number else "midpoints, in metres along the line,"
            raise EpsiError(
                f"--at {at:g} is not in {names[0]}, whose {what} run from {keys.min():g} to {keys.max():g}."
            )
        chosen = full[len(full) // 2] if at is None else found.gathers[np.abs(keys - at).argmin()]
        gather, times = found.read(chosen), (found.start(chosen), found.dt)
        panel, remodelled = _stack(gather, times, chosen.offsets, velocities, choices)
        np.save(content := io.BytesIO(), panel.astype(found.scan.file.real))
        outputs["stack"].path.write_bytes(content.getvalue())
        if plot:
            from gpu_epsi.report.figures import encoded, kind_of, stack_figure  # Matplotlib is slow to load

            figure = stack_figure(gather, remodelled, panel, chosen.offsets, velocities, times)
            outputs["plot"].path.write_bytes(encoded(figure, kind_of(plot)))
        outputs.commit()
    log.info(
        "Stacked the gather at %g, of %d traces, at %d velocities from %g to %g m/s; wrote %s.",
        chosen.key,
        len(gather),
        len(velocities),
        *axis[:2],
        names[1],
    )
