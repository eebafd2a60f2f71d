"""Where no fit has checked the models, a subtraction may only lower the energy."""

import numpy as np

from gpu_epsi.subtraction.brake import held_back
from tests.scenes import gathers_of, scene_of
from tests.support import relative_error

ENDLESS = (-np.inf, np.inf)


def test_each_shot_is_held_back_among_its_own_guided_waves(canyon):
    gathers, scene = gathers_of(canyon), scene_of(canyon)
    wrong = -gathers.traces  # subtracting it raises the energy everywhere
    together = held_back(gathers, wrong, scene, ENDLESS, np.empty_like(wrong))
    for shot in (10, 35, 55):
        one = np.array([shot])
        alone = held_back(gathers.select(one), wrong[one], scene, ENDLESS, wrong[one])
        assert relative_error(together[one], alone) < 1e-4 < relative_error(alone, wrong[one])


def test_receivers_behind_the_first_shot_lose_only_what_lowers_their_energy(canyon):
    gathers, scene = gathers_of(canyon), scene_of(canyon)
    right, late = canyon.multiples / np.abs(canyon.data).max(), np.s_[:, 230:-20]
    behind, ahead = gathers.receivers.real < -100, gathers.receivers.real > 0
    ahead[:, 10:] = False
    kept, refused = (held_back(gathers, own, scene, (0, np.inf), np.empty_like(own)) for own in (right, -right))
    assert relative_error(kept[behind][late], right[behind][late]) < 0.2
    assert refused[behind][late].std() < 0.2 * right[behind][late].std()
    assert np.array_equal(refused[ahead][late], -right[ahead][late])
