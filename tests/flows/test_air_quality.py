import numpy as np
import pytest
from scipy import stats

from benchmarks import air_quality


def test_a_year_of_a_real_sensor_agrees_with_a_textbook_regression(
    shared, prefect_client, tmp_path
):
    path = shared / "reference/field/AirQualityUCI.csv"
    _, rows = air_quality.run(path, tmp_path)
    figures = air_quality.by_month(rows)
    print(figures.round(3).to_string())

    hours = air_quality.load(path).assign(one=1.0)
    early = hours["timestamp"] < rows["timestamp"].min()
    assert len(rows) == (~early).sum()
    columns = ["one", "reading", "T", "RH"]
    campaign, field = hours[early].dropna(), hours[~early]
    X, x = campaign[columns].to_numpy(), field[columns].to_numpy()
    b, (squares,), *_ = np.linalg.lstsq(X, campaign["reference"])
    dof = len(X) - 4
    variance = squares / dof * (1 + ((x @ np.linalg.pinv(X)) ** 2).sum(axis=1))
    np.testing.assert_allclose(rows["corrected"], x @ b, atol=1e-9)
    np.testing.assert_allclose(rows["variance"], variance, rtol=1e-9)

    miss = np.abs(x @ b - field["reference"]).to_numpy() / np.sqrt(variance)
    coverage = np.mean(miss[~np.isnan(miss)] <= stats.t.ppf(0.975, dof))
    assert figures.loc["all", "coverage"] == pytest.approx(coverage)
    rmse = np.sqrt(np.nanmean((x @ b - field["reference"]) ** 2))
    assert figures.loc["all", "rmse_after"] == pytest.approx(rmse)
