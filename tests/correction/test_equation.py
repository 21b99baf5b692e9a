import numpy as np
import pytest

from trueup import InputError
from trueup.correction.equation import Equation, split
from trueup.correction.equation_units import Typed, with_units

UNITS = {"c": "°C", "C": "degC", "k": "K", "m": "mg/L", "u": "µg/L", "none": None}
INPUTS = {name: Typed.named(name, unit, True) for name, unit in UNITS.items()}
INPUTS |= {"f": Typed.named("f", None, False), "dk": Typed.named("dk", "K", False)}
INPUTS |= {"V": Typed.named("V", "mL", False)}
VALUES = {"c": 25, "C": 24, "k": 293.15, "m": 2, "u": 500, "f": 10, "V": 5, "none": 1}


@pytest.mark.parametrize(
    ("text", "value", "unit", "notices"),
    [
        ("c - k", 5, "°C", 1),
        ("k - c", -5, "K", 1),
        ("(c + k) / 2", 22.5, "°C", 1),
        ("c - C", 1, "°C", 0),
        ("(m - u) * f", 15, "mg/L", 1),
        ("-u + m", 1500, "µg/L", 1),
        ("u / m", 0.25, None, 1),
        ("m * V", 10, "(mg/L)·mL", 0),
        ("sqrt(m^2) / V", 0.4, "(mg/L)/mL", 0),
        ("m - none", 1, None, 0),
        ("m / c", 0.08, "(mg/L)/°C", 1),
    ],
)
def test_units_are_converted_and_carried_to_the_result(text, value, unit, notices):
    typed = with_units(split(f"y = {text}")[1], INPUTS, told := [])
    equation = Equation(typed.expression)
    assert equation.value(np.array([[VALUES[n] for n in equation.names]], float)) == pytest.approx(
        value
    )
    assert (typed.unit, len(told)) == (unit, notices)


@pytest.mark.parametrize(
    "text", ["m - c", "1000*m - u", "c + 273.15 - k", "c + dk", "c / k", "c - C + k"]
)
def test_units_are_refused_where_a_conversion_would_be_a_guess(text):
    with pytest.raises(InputError, match="convert"):
        with_units(split(f"y = {text}")[1], INPUTS, [])


@pytest.mark.parametrize("text", ["q - p", "d = ", "d = q = p", "d = q.__class__", "d = open('x')"])
def test_only_arithmetic_with_a_name_is_read(text):
    with pytest.raises(InputError, match="formula"):
        split(text)


@pytest.mark.parametrize(
    ("text", "x", "r", "bent"),
    [
        ("a / b", [5, 20], 0, False),
        ("a / b", [50, 4], 0, True),
        ("a / b", [50, 0.01], 0, True),
        ("a * b", [0, 100], 0, False),
        ("a * b", [0.1, 0.1], 0, True),
        ("1 / (a - b)", [101, 100], 0, True),
        ("1 / (a - b)", [101, 100], 0.9999, False),  # a shared error does not move the divisor
        ("sqrt(a) + b", [1, 0], 0, True),
        ("abs(a - b)", [3, 3.1], 0, True),
    ],
)
def test_a_formula_that_bends_within_the_uncertainty_is_found(text, x, r, bent):
    equation, x = Equation(split(f"y = {text}")[1]), np.array([x], float)
    correlation, (slopes,), t = np.array([[1, r], [r, 1]]), equation.slopes(x), np.array([1.96])
    U = t * np.sqrt(slopes @ correlation @ slopes)
    assert equation.bends(x, np.ones((1, 2)), correlation[None], t, U).tolist() == [bent]
