"""Hypothesis, seeded. A module that imports this is skipped where Hypothesis is missing."""

from tests.support import needed

_hypothesis, st, arrays = needed("hypothesis"), needed("hypothesis.strategies"), needed("hypothesis.extra.numpy").arrays
HealthCheck, given, settings = _hypothesis.HealthCheck, _hypothesis.given, _hypothesis.settings
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
