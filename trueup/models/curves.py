"""The field's usual nonlinear curves, each a formula with places to start its fit from."""

from collections.abc import Callable
from itertools import product

import numpy as np

from trueup.errors import InputError
from trueup.models.formula import Formula
from trueup.models.model import Array, columns

_CELSIUS = 273.15
# Thermistors are calibrated above this many kelvins, and from below this many degrees Celsius.
_DIVIDE = 200.0

#: Each curve's formula and the order of its parameters.
FORMULAS = {
    "exponential": ("b0 + b1*exp(b2*x)", "b0 b1 b2"),
    "power": ("b0 + b1*x**b2", "b0 b1 b2"),
    "logistic4": ("d + (a - d)/(1 + (x/c)**b)", "a b c d"),
    "logistic5": ("d + (a - d)/(1 + (x/c)**b)**g", "a b c d g"),
    # (x − |x|)/2 is x below zero and nothing above.
    "callendar-van-dusen": (
        "R0*(1 + A*x + B*x**2 + C*(x - 100)*((x - abs(x))/2)**3)",
        "R0 A B C",
    ),
}
THERMISTORS = ("steinhart-hart", "steinhart-hart:C", "steinhart-hart:K")
ALIASES = {"4pl": "logistic4", "5pl": "logistic5"}


def curve(name: str, x: Array, y: Array, inverse: bool) -> Formula:
    """The named curve, for a campaign with these x and y."""
    if name in THERMISTORS:
        return _steinhart_hart(name, y if inverse else x, inverse)
    formula, order = FORMULAS[name]
    model = Formula(formula, spec=name, order=order.split())
    if name == "callendar-van-dusen":
        if inverse:
            raise InputError(
                "Model 'callendar-van-dusen' gives the resistance (reading) from the temperature "
                "in °C (reference). Use the classical direction."
            )
        if x.min() >= 0:  # C has no effect on any point
            model.fixed = {"C": 0.0}
    return model


def _steinhart_hart(name: str, temperature: Array, inverse: bool) -> Formula:
    """1/T = A + B ln R + C ln³ R, solved for whichever of T and R is the response."""
    unit, notes = name.partition(":")[2], []
    if not unit:
        unit = "K" if temperature.min() >= _DIVIDE else "C"
        if temperature.min() < _DIVIDE < temperature.max() or 0 < _DIVIDE - temperature.min() < 130:
            notes.append(
                "The reference was taken as °C, though it could be in kelvins. Say which, with "
                "the model 'steinhart-hart:C' or 'steinhart-hart:K'."
            )
    if inverse:
        formula = "1/(A + B*log(x) + C*log(x)**3)" + (f" - {_CELSIUS}" if unit == "C" else "")
    else:
        w = f"(1/(x + {_CELSIUS}) - A)" if unit == "C" else "(1/x - A)"
        formula = f"exp({w}/B*cardano(C*{w}**2/B**3))"
    model = Formula(formula, spec=f"steinhart-hart:{unit}")
    model.notes = tuple(notes)
    return model


def guesses(spec: str, x: Array, y: Array, inverse: bool) -> dict[str, Array] | None:
    """Trial values, side by side, for a named curve's nonlinear parameters; None for any other."""
    if spec in THERMISTORS:
        temperature, resistance = (y, x) if inverse else (x, y)
        kelvins, log = temperature + _CELSIUS * spec.endswith("C"), np.log(resistance)
        return _regress("ABC", [1.0, log, log**3], 1 / kelvins)
    return _GUESSES[spec](x, y) if spec in _GUESSES else None


def _grid(**axes: Array) -> dict[str, Array]:
    return dict(zip(axes, np.array(list(product(*axes.values()))).T, strict=True))


def _regress(names: str, terms: list[Array | float], y: Array) -> dict[str, Array]:
    design = columns(terms, len(y))
    good = np.isfinite(design).all(axis=1) & np.isfinite(y)
    norms = np.maximum(np.linalg.norm(design[good], axis=0), 1e-300)
    found = np.linalg.lstsq(design[good] / norms, y[good])[0] / norms
    return dict(zip(names, found[:, None], strict=True))


def _either_sign(low: float, high: float) -> Array:
    sizes = np.geomspace(low, high, 20)
    return np.concatenate([sizes, -sizes])


def _midpoints(x: Array) -> Array:
    sizes = np.abs(x[x != 0]) if x.any() else np.ones(1)
    return np.geomspace(sizes.min() / 2, sizes.max() * 2, 14)


def _platinum(x: Array, y: Array) -> dict[str, Array]:
    found = _regress("RABC", [1.0, x, x**2, (x - 100) * np.minimum(x, 0) ** 3], y)
    return {name: found[name] / found["R"] for name in "ABC"}


_GUESSES: dict[str, Callable[[Array, Array], dict[str, Array]]] = {
    "exponential": lambda x, y: {"b2": _either_sign(0.02, 60) / (np.ptp(x) or 1.0)},
    "power": lambda x, y: {"b2": _either_sign(0.05, 12)},
    "logistic4": lambda x, y: _grid(b=np.geomspace(0.4, 12, 6), c=_midpoints(x)),
    "logistic5": lambda x, y: _grid(
        b=np.geomspace(0.4, 12, 6), c=_midpoints(x), g=np.array([0.3, 1, 3])
    ),
    "callendar-van-dusen": _platinum,
}
