"""Random chains, shared standards, means and formulas, built both in a store and in GTC."""

import GTC
import numpy as np
import pandas as pd
import pytest

from tests.commands import save, trueup
from trueup import Store

TIMES = pd.date_range("2026-02-01", periods=12, freq="h", tz="UTC")
FORMULAS = {
    "p - q": lambda p, q, k: p - q,
    "k * p / q": lambda p, q, k: k * p / q,
    "sqrt(p) + k * q": lambda p, q, k: GTC.sqrt(p) + k * q,
}
NOISE = 0.002
#: trueup's fits take the references' errors to first order in the residuals; GTC's keep the rest.
CLOSE = 2e-3


class Network:
    """Instruments that all read the same true values. `values` are GTC's for each one's record."""

    def __init__(self, rng):
        self.rng, self.truth = rng, rng.uniform(20, 80, len(TIMES))
        self.standards, self.values, self.below = {}, {}, {}

    def add_standard(self, name):
        u, dof, relative = self.rng.uniform(0.002, 0.02), self.rng.integers(3, 30), name == "gain"
        size = f"{100 * u / 50}%" if relative else u
        trueup("standard", "add", name, "--u", size, "--dof", dof, "--reason", "its certificate")
        error = GTC.ureal(0, u, dof)
        self.standards[name] = (lambda x: error * x / 50) if relative else (lambda x: error)

    def add_at_the_top(self, name, standard):
        x, read = np.linspace(0, 100, self.rng.integers(5, 12)), self._sensor()
        points = pd.DataFrame({"instrument_id": name, "reference": x, "reading": read(x)})
        trueup("calibrate", save("points.parquet", points), "--standard", standard)
        line = GTC.type_a.line_fit(x, points["reading"])
        values = [line.x_from_y([y]) for y in self._load(name, read(self.truth))]
        self.values[name] = [v + self.standards[standard](v.x) for v in values]
        self.below[name] = lambda y: self._without_noise(line, y, standard), line.ssr / (line.N - 2)

    def add_below(self, name, above):
        """Its campaign is a record of its own, at the same times as that of the one above."""
        read, (value, variance) = self._sensor(), self.below[above]
        rows = pd.DataFrame(
            {"instrument_id": name, "timestamp": TIMES, "reading": read(self.truth)}
        )
        pairing = ["--reference-channel", above, "--every", "1h", "--valid-from", "2026-01-01"]
        trueup("calibrate", save("points.parquet", rows), *pairing, "--u-reading", NOISE)
        with Store() as store:
            theirs = store.read(above).query("flag == 1")["reading"]
        x = [value(GTC.ureal(y, variance**0.5)) for y in theirs]
        a, b = GTC.type_b.line_fit(
            x, [GTC.ureal(y, NOISE) for y in rows["reading"][theirs.index]]
        ).a_b
        self.below[name] = lambda y: (y - a) / b, NOISE**2
        readings = self._load(name, read(self.truth))
        self.values[name] = [(GTC.ureal(y, NOISE) - a) / b for y in readings]

    def _without_noise(self, line, y, standard):
        value = (y - line.intercept) / line.slope
        return value + self.standards[standard](value.x)

    def _sensor(self):
        offset, gain = self.rng.uniform(-5, 5), self.rng.choice([-1, 1]) * self.rng.uniform(0.5, 2)
        return lambda truth: self.rng.normal(offset + gain * truth, NOISE)

    def _load(self, name, readings):
        rows = pd.DataFrame({"instrument_id": name, "timestamp": TIMES, "reading": readings})
        trueup("correct", save(f"{name}.parquet", rows))
        return readings


def assert_alike(table, column, numbers):
    assert table[column].tolist() == pytest.approx([each.x for each in numbers], rel=1e-9, abs=1e-9)
    assert table["variance"].tolist() == pytest.approx([each.v for each in numbers], rel=CLOSE)
    assert table["dof"].tolist() == pytest.approx([each.df for each in numbers], rel=4 * CLOSE)


def covariances(numbers):
    return np.array([[GTC.get_covariance(a, b) for a in numbers] for b in numbers])


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 8))]
)
def test_value_covariance_and_degrees_of_freedom_are_those_of_gtc(workdir, seed):
    network = Network(rng := np.random.default_rng(seed))
    for name in ("offset", "gain"):
        network.add_standard(name)
    for name in "ab":
        network.add_at_the_top(name, rng.choice(["offset", "gain"]))
    for name in "cde":
        network.add_below(name, rng.choice(list(network.values)[-2:]))
    values = network.values

    with Store() as store:
        rows = store.read().sort_values(["instrument_id", "timestamp"])
        every = [each for name in values for each in values[name]]
        assert_alike(rows, "corrected", every)
        want = covariances(every[::5])
        found = store.covariance(rows[::5]).to_numpy()
        np.testing.assert_allclose(found, want, atol=CLOSE * want.diagonal().min())

        means = {name: [sum(v[k : k + 4]) / 4 for k in (0, 4, 8)] for name, v in values.items()}
        table = store.aggregate("4h", include_suspect=True)
        assert_alike(table, "mean", [each for name in values for each in means[name]])

        for text, formula in FORMULAS.items():
            p, q = rng.choice(list(values), 2, replace=False)
            inputs = {"p": p, "q": q} | ({"k": "2+-0.001, dof=5"} if "k" in text else {})
            k = GTC.ureal(2, 0.001, 5)
            for of, how in ((values, {}), (means, {"every": "4h", "include_suspect": True})):
                derivation = store.derivation(f"d = {text}", inputs, **how)
                numbers = [formula(*pair, k) for pair in zip(of[p], of[q], strict=True)]
                assert_alike(derivation.table(), "corrected", numbers)
                want = covariances(numbers)
                atol = CLOSE * want.diagonal().max()
                np.testing.assert_allclose(derivation.covariance(), want, atol=atol)
