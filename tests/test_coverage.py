"""A quick, seeded slice of `python -m benchmarks.coverage`."""

import pytest

from benchmarks.scenarios import every_scenario, measure

QUICK = [scenario for scenario in every_scenario() if scenario.quick]


@pytest.mark.parametrize("scenario", QUICK, ids=lambda scenario: scenario.name)
def test_95_percent_intervals_cover_the_truth(scenario):
    coverage = measure(scenario, scenario.quick, scenario.quick_campaigns)
    assert coverage.meets(scenario.target), coverage
    assert coverage.refused + coverage.no_value < 0.02, coverage
