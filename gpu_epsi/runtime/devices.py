"""Give each rank its back end, and a plan that fits in its share of the memory."""

import platform

from gpu_epsi.backends.interface import Backend
from gpu_epsi.backends.selection import select_backend
from gpu_epsi.errors import EpsiError
from gpu_epsi.operators.curvelets import require_curvelets
from gpu_epsi.progress import log
from gpu_epsi.runtime.plan import Needs, Plan, plan_within_memory
from gpu_epsi.runtime.ranks import Ranks
from gpu_epsi.settings import Settings
from gpu_epsi.survey.geometry import Geometry


def choose_backend(
    geometry: Geometry, needs: Needs, settings: Settings, ranks: Ranks | None = None
) -> tuple[Backend, Plan]:
    """Under "auto", a GPU too small for the smallest window gives way to the CPU."""
    ranks = ranks or Ranks()
    if settings.transform == "curvelet":
        ranks.on_each(require_curvelets)
    chosen, why = ranks.on_each(lambda: select_backend(settings.device, ranks.local_rank))
    card = platform.node(), chosen.card
    sharers = ranks.gather(lambda: card).count(card)

    def planned() -> tuple[Backend, Plan, str]:
        try:
            return chosen, plan_within_memory(geometry, needs, settings, chosen, sharers), why
        except EpsiError as refusal:
            if settings.device != "auto" or chosen.name == "cpu":
                raise
            cpu = select_backend("cpu")[0]
            return cpu, plan_within_memory(geometry, needs, settings, cpu), f"the GPU is too small: {refusal}"

    backend, plan, reason = ranks.on_each(planned)
    log.info("Device: %s (%s).", backend.description, reason.rstrip("."))
    outcomes = ranks.gather(lambda: (backend.name, reason.rstrip(".")))
    on_cpu = [rank for rank, (name, _) in enumerate(outcomes) if name == "cpu"]
    if 0 < len(on_cpu) < len(outcomes):
        log.warning(
            "%d of %d ranks run on the CPU, and the others wait for them. Rank %d: %s.",
            len(on_cpu),
            len(outcomes),
            on_cpu[0],
            outcomes[on_cpu[0]][1],
        )
    return backend, plan
