"""The l1 projection on any vector and from any warm start, on each back end."""

import numpy as np

from tests.backends.test_backends import project, project_by_sorting
from tests.properties import HealthCheck, arrays, given, settings, st


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=40)
@given(
    arrays(
        np.float32,
        st.integers(1, 300),
        elements=st.sampled_from([0, 1, -1, 2]) | st.floats(-1e4, 1e4, width=32, allow_subnormal=False),
    ),
    st.lists(st.sampled_from([0, 1, 2]) | st.floats(1e-6, 1), min_size=1, max_size=3),
)
def test_projection_matches_sorting_from_any_warm_start(backend, x, fractions):
    projector, norm = backend.stepper(x.size), np.abs(x).sum(dtype=float)
    for fraction in fractions:
        found = project(backend, x, fraction * norm, projector)
        np.testing.assert_allclose(found, project_by_sorting(x, fraction * norm), atol=1e-6 * np.abs(x).max() + 1e-37)
