import pytest

from benchmarks import recalibration


@pytest.mark.slow
def test_real_sensors_cover_90_percent_once_drift_is_allowed_for(shared, tmp_path):
    rows = recalibration.replay(shared / "reference/field/AirQualityUCI.csv", tmp_path)
    coverage = rows.groupby(["strategy", "quantity"]).apply(recalibration.figures)["coverage"]
    assert (coverage["one calibration"] < 0.7).all()
    assert (coverage["recalibrated"] >= 0.9).all(), coverage
