"""A model that the user writes as a formula in x.

The formula is parsed against a short list of operations, and never passed to `eval`. The result is
an expression: a number, a name, or a tuple of an operation and its operands.
"""

import ast
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from trueup.errors import InputError
from trueup.models.model import Array, Covariates, Model, columns, take

Expression = float | str | tuple[Any, ...]

MAX_LENGTH = 2000
MAX_DEPTH = 60


def _cardano(q: Any) -> Any:
    """The root h of q h³ + h = 1 that tends to 1 as q does to 0."""
    s = np.sqrt(3 * np.abs(q))
    third = np.where(q > 0, np.sinh(np.arcsinh(1.5 * s) / 3), np.sin(np.arcsin(1.5 * s) / 3))
    return np.where(q == 0, 1.0, 2 * third / s)


def _cardano_slope(q: Expression) -> Expression:
    h = ("cardano", q)
    return ("/", ("**", h, 4.0), ("-", ("*", 2.0, h), 3.0))


def _vanishing_product(a: Any, b: Any) -> Any:
    return np.where((a == 0) & np.isinf(b) | np.isinf(a) & (b == 0), 0.0, a * b)


# Each function with its derivative, as an expression of its argument.
_FUNCTIONS: dict[str, tuple[Callable[[Any], Any], Callable[[Expression], Expression]]] = {
    "sqrt": (np.sqrt, lambda a: ("/", 0.5, ("sqrt", a))),
    "exp": (np.exp, lambda a: ("exp", a)),
    "log": (np.log, lambda a: ("/", 1.0, a)),
    "log10": (np.log10, lambda a: ("/", 1 / math.log(10), a)),
    "sin": (np.sin, lambda a: ("cos", a)),
    "cos": (np.cos, lambda a: ("-", 0.0, ("sin", a))),
    "tan": (np.tan, lambda a: ("**", ("cos", a), -2.0)),
    "arctan": (np.arctan, lambda a: ("/", 1.0, ("+", 1.0, ("*", a, a)))),
    "tanh": (np.tanh, lambda a: ("-", 1.0, ("**", ("tanh", a), 2.0))),
    "abs": (np.abs, lambda a: ("sign", a)),
    "sign": (np.sign, lambda a: 0.0),
    "cardano": (_cardano, _cardano_slope),
}
_ALIASES = {"ln": "log", "atan": "arctan"}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_APPLY: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    # a·log(b), taken as 0 where a is: the derivative of x**b by b has that limit at x = 0.
    "xlogy": lambda a, b: np.where(a == 0, 0.0, a * np.log(b)),
    **{name: function for name, (function, _) in _FUNCTIONS.items()},
}
_APPLY_AT_LIMIT = {**_APPLY, "*": _vanishing_product}
_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d]\w*)")


def parse(text: str) -> Expression:
    """Read a formula. `^` is a power, and a name with odd characters goes in backticks."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has {len(text)} characters; the limit is {MAX_LENGTH}.")
    found: list[str] = []

    def placeholder(match: re.Match[str]) -> str:
        # Python's parser never sees the user's names, so `lambda` can be a parameter.
        found.append(match[1] or match[2])
        return f" _{len(found) - 1} "

    def refuse(cause: str) -> InputError:
        return InputError(
            f"The formula {text!r} {cause}. Write the right-hand side only, with numbers, names, "
            f"+ - * / ** and {', '.join(_FUNCTIONS)}; for example 'b0 + b1*sqrt(x)'."
        )

    def convert(node: ast.AST, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise refuse(f"is more than {MAX_DEPTH} operations deep")
        match node:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
                return float(number)
            case ast.Name(id=key):
                name = found[int(key[1:])]
                return math.pi if name == "pi" else name
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return convert(operand, depth + 1)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return combine("-", 0.0, convert(operand, depth + 1))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return (_OPERATORS[type(op)], convert(left, depth + 1), convert(right, depth + 1))
            case ast.Call(func=ast.Name(id=key), args=[argument], keywords=[]):
                name = found[int(key[1:])]
                if _ALIASES.get(name, name) not in _FUNCTIONS:
                    raise refuse(f"calls the unknown function {name!r}")
                return (_ALIASES.get(name, name), convert(argument, depth + 1))
        raise refuse("holds something that is not arithmetic")

    source = " ".join(_NAME.sub(placeholder, text).replace("^", "**").split())
    if "#" in source:
        raise refuse("holds a '#'")
    try:
        return convert(ast.parse(source, mode="eval").body, 0)
    except (SyntaxError, RecursionError, MemoryError):
        raise refuse("cannot be read") from None


def rename(text: str, replacements: Mapping[str, str]) -> str:
    """The formula's text with some of its names replaced."""
    return _NAME.sub(lambda match: replacements.get(match[1] or match[2], match[0]), text)


def names(expression: Expression) -> list[str]:
    """The names in an expression, in order of first use."""
    if isinstance(expression, tuple):
        return list(dict.fromkeys(name for part in expression[1:] for name in names(part)))
    return [expression] if isinstance(expression, str) else []


class Program:
    """Expressions as one list of steps, in which a part that recurs is worked out once."""

    def __init__(self, expressions: Sequence[Expression]):
        slots: dict[Expression, int] = {}

        def slot(part: Expression) -> int:
            step = (part[0], *map(slot, part[1:])) if isinstance(part, tuple) else part
            return slots.setdefault(step, len(slots))

        self._results = [slot(expression) for expression in expressions]
        self._steps = list(slots)
        # An array is let go after its last use, or a long formula would fill the memory.
        last = {k: i for step, i in slots.items() if isinstance(step, tuple) for k in step[1:]}
        self._spent: list[list[int]] = [[] for _ in slots]
        for k in last.keys() - self._results:
            self._spent[last[k]].append(k)

    def run(self, values: Mapping[str, Any], limit: bool = False) -> list[Any]:
        """Each expression's value; with `limit`, 0 · ∞ is taken as 0."""
        apply, found = _APPLY_AT_LIMIT if limit else _APPLY, list[Any]()
        for step, spent in zip(self._steps, self._spent, strict=True):
            if isinstance(step, tuple):
                found.append(apply[step[0]](*map(found.__getitem__, step[1:])))
                for k in spent:
                    found[k] = None
            else:
                found.append(values[step] if isinstance(step, str) else step)
        return [found[k] for k in self._results]


def combine(op: str, a: Expression, b: Expression) -> Expression:
    """a op b, without the zeros and ones that would hide which names a derivative depends on."""
    if op in ("*", "/", "xlogy") and a == 0.0 or op == "*" and b == 0.0:  # noqa: RUF021
        return 0.0
    if isinstance(a, float) and isinstance(b, float) and op in ("+", "-", "*"):
        return float(_APPLY[op](a, b))
    if (op, b) in (("+", 0.0), ("-", 0.0), ("*", 1.0), ("/", 1.0), ("**", 1.0)):
        return a
    if (op, a) in (("+", 0.0), ("*", 1.0)):
        return b
    return 1.0 if (op, b) == ("**", 0.0) else (op, a, b)


def derivative(expression: Expression, name: str) -> Expression:
    """The exact derivative with respect to `name`."""
    if not isinstance(expression, tuple):
        return 1.0 if expression == name else 0.0
    op, a = expression[:2]
    da = derivative(a, name)
    if op in _FUNCTIONS:
        return combine("*", _FUNCTIONS[op][1](a), da)
    b = expression[2]
    db = derivative(b, name)
    if op == "*":
        return combine("+", combine("*", da, b), combine("*", a, db))
    if op == "/":
        return combine("/", combine("-", da, combine("*", expression, db)), b)
    if op == "xlogy":
        return combine("+", combine("xlogy", da, b), combine("/", combine("*", a, db), b))
    if op == "**":
        by_base = combine("*", b, combine("**", a, combine("-", b, 1.0)))
        return combine("+", combine("*", by_base, da), combine("*", ("xlogy", expression, a), db))
    return combine(op, da, db)


class Formula(Model):
    """Every name in `formula` other than x is a covariate if listed as one, else a parameter."""

    kind: ClassVar[str] = "formula"

    def __init__(
        self,
        formula: str,
        covariates: Iterable[str] = (),
        spec: str | None = None,
        order: Sequence[str] = (),
    ):
        self.formula = formula
        self.spec = spec or formula
        f = parse(formula)
        used, known = names(f), set(covariates)
        if "x" not in used:
            raise InputError(
                f"The formula {formula!r} does not use x. x stands for the reference "
                "(for the reading, in the inverse direction); for example 'b0 + b1*x'."
            )
        self.covariates = tuple(name for name in used if name in known and name != "x")
        self.names = tuple(order or (name for name in used if name not in known and name != "x"))
        if not self.names:
            raise InputError(f"The formula {formula!r} has no parameter to fit; add one, as b0.")
        slope, gradients = derivative(f, "x"), [derivative(f, name) for name in self.names]
        self._f, self._slope, self._gradient = Program([f]), Program([slope]), Program(gradients)
        self._slope_gradient = Program([derivative(slope, name) for name in self.names])
        self.linear = not any(set(names(g)) & set(self.names) for g in gradients)
        for name, gradient in zip(self.names, gradients, strict=True):
            if not {name, *self.linear_in} & set(names(gradient)):
                self.linear_in += (name,)
        self.straight = "x" not in names(slope) and "sign" not in formula

    def value(self, x: Array, beta: Array, z: Covariates) -> Array:
        return self._evaluate(self._f, x, beta, z)[:, 0]

    def slope(self, x: Array, beta: Array, z: Covariates) -> Array:
        return self._evaluate(self._slope, x, beta, z)[:, 0]

    def gradient(self, x: Array, beta: Array, z: Covariates) -> Array:
        gradient = self._evaluate(self._gradient, x, beta, z)
        if not self.linear and len(rows := np.flatnonzero(np.isnan(gradient).any(axis=1))):
            # At a blank, (x/c)**b is 0 whatever b and c are, but the chain rule meets 0 · ∞.
            gradient[rows] = self._evaluate(self._gradient, x[rows], beta, take(z, rows), True)
        return gradient

    def slope_gradient(self, x: Array, beta: Array, z: Covariates) -> Array:
        return self._evaluate(self._slope_gradient, x, beta, z)

    def text(self, beta: Array, x: str = "x") -> str:
        numbers = [f"{b:.12g}" if b >= 0 else f"({b:.12g})" for b in beta]
        return rename(self.formula, {"x": x, **dict(zip(self.names, numbers, strict=True))})

    def to_dict(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "formula": self.formula,
            "covariates": sorted(self.covariates),
            "spec": self.spec,
            "order": list(self.names),  # β's meaning must not rest on how a parser walks
        }

    def _evaluate(
        self, program: Program, x: Array, beta: Array, z: Covariates, limit: bool = False
    ) -> Array:
        values = {**z, **dict(zip(self.names, beta, strict=True)), "x": x}
        with np.errstate(all="ignore"):  # outside its domain a formula is NaN, which callers flag
            return columns(program.run(values, limit), len(x))
