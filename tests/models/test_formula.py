import numpy as np
import pytest

from trueup import InputError
from trueup.models.formula import Program, derivative, names, parse


def evaluate(expression, values):
    return Program([expression]).run(values)[0]


@pytest.mark.parametrize(
    "text",
    [
        "a*sqrt(x) - x^2/a",
        "exp(-a*x) + ln(x) + log10(a*x)",
        "sin(x)*cos(a*x) + tan(x/4) + atan(a/x) + tanh(x)",
        "(x/a)**a + a**x + x**x",
    ],
)
@pytest.mark.parametrize("name", ["x", "a"])
def test_derivatives_match_the_complex_step(text, name):
    at = {"x": np.linspace(0.5, 3, 7), "a": 1.7}
    for f in (parse(text), derivative(parse(text), "a")):
        want = evaluate(f, {**at, name: at[name] + 1e-30j}).imag / 1e-30
        np.testing.assert_allclose(evaluate(derivative(f, name), at), want, rtol=1e-12)


def test_powers_bind_as_in_mathematics():
    assert evaluate(parse("-x^2 + 2*x^2 + 1e-1"), {"x": 3.0}) == pytest.approx(9.1)


def test_names_may_be_keywords_or_quoted():
    assert names(parse("lambda*x + µ*`air temp (C)`")) == ["lambda", "x", "µ", "air temp (C)"]


@pytest.mark.parametrize(
    "text",
    [
        "open('f')",
        "x.real",
        "x[0]",
        "y = a*x",
        "x if a else b",
        "",
        "2 x",
        "x # a",
        "1j*x",
        "x" + "+x" * 5000,
        "(" * 400 + "x" + ")" * 400,
        "x" + "+x" * 900,
    ],
    ids=lambda text: text[:12],
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(InputError, match="formula"):
        parse(text)
