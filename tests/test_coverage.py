"""A quick, seeded slice of `python -m benchmarks.coverage`."""

import pytest

from benchmarks import lines, sharing
from benchmarks.scenarios import HIGH, LOW, every_scenario, measure

QUICK = [scenario for scenario in every_scenario() if scenario.quick]


@pytest.mark.parametrize("scenario", QUICK, ids=lambda scenario: scenario.name)
@pytest.mark.slow
def test_95_percent_intervals_cover_the_truth(scenario):
    coverage = measure(scenario, scenario.quick, scenario.quick_campaigns)
    assert coverage.meets(scenario.target), coverage
    assert coverage.refused + coverage.no_value < 0.02, coverage


@pytest.mark.parametrize(
    ("name", "trials"),
    [
        ("daily mean, AR(1) errors of 0.9, 10,000 points", 400),
        ("random walk of 3 times the noise a month", 250),
        ("daily mean at a steady level, inverse direction, R² = 0.92", 300),
        ("third level of a chain, the standard's u 0.05", 300),
    ],
)
@pytest.mark.slow
def test_intervals_cover_for_means_chains_and_drift(name, trials):
    assert LOW <= sharing.measure(name, trials)[0] <= HIGH


@pytest.mark.parametrize("name", ["band, deming", "band, york"])
@pytest.mark.slow
def test_the_prediction_band_holds_95_percent_of_new_points(name):
    assert LOW <= lines.measure(name, 15, 200)[0] <= HIGH
