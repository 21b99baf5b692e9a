"""How to recognise a campaign that is fitted again, although the fitted digits may differ.

The last digits of a fit depend on its starting values and on the versions of the libraries, and so
does its fingerprint. A recipe is made only of what went into the fit.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from trueup.correction.budget import Values, budget
from trueup.correction.readings import Readings
from trueup.correction.transform import Transform
from trueup.methods.fit import Fit
from trueup.models.model import Array, Covariates

#: Two fits of the same points are one result if they agree to this share of their uncertainty.
CLOSE = 1e-3
_PROBES = 33


class Recipe(NamedTuple):
    """Hashes of what went into a fit. They are kept in its details, so they are not in its id.

    Stores hold recipes that earlier versions made. So an option enters a hash only where it
    differs from its default, and what is hashed today must be hashed the same way later.
    """

    #: The rows, with the options as they were given.
    request: str
    #: The rows, with the options that define the result: `auto` is settled, and `start` and
    #: `bounds`, which only steer the search, are left out.
    problem: str
    #: Whether the points were weighted by a first fit, on whose digits `points_sha256` then rests.
    reweighted: bool = False

    def as_details(self) -> dict[str, object]:
        return {"recipe": self._asdict()}

    @classmethod
    def from_details(cls, details: Mapping[str, Any]) -> "Recipe | None":
        """None if there is none, or none that this version can read."""
        try:
            return cls(**details["recipe"])
        except (KeyError, TypeError):
            return None


def rows_digest(columns: Mapping[str, NDArray[Any] | None], sort: bool = True) -> str:
    """A hash of a table that depends on the order of neither its rows nor its columns.

    Rows that are already in an order that follows from their values need no `sort`.
    """
    digest, table = hashlib.sha256(), []
    for name in sorted(columns):
        if (values := columns[name]) is None:
            continue
        digest.update(f"{name}\0".encode())
        if values.dtype.kind == "U":
            labels, values = np.unique(values, return_inverse=True)
            digest.update("\0".join(labels).encode(errors="backslashreplace"))
        # Zero and NaN each have several bit patterns, of which one is kept.
        table.append(np.where(np.isnan(values), np.inf, values + 0.0))
    order = np.lexsort(table) if sort else slice(None)
    for values in table:
        digest.update(values[order].astype("<f8").tobytes())
    return digest.hexdigest()


def same_result(a: Transform, b: Transform, tolerance: float) -> bool:
    """Whether two fits of one model agree to this share of their uncertainty, or to rounding.

    They are compared by what they give across the range: the curve, and each term of the variance.
    Unlike the parameters, those are the same for two ways of writing one curve.
    """
    if _stated(a.fit) != _stated(b.fit):
        return False
    x = np.linspace(*a.ranges["x"], _PROBES)
    # Each covariate is out of step with x and with the others, so that every parameter shows.
    z = {
        name: np.roll(np.linspace(*a.ranges[name], _PROBES), 7 * k)
        for k, name in enumerate(a.covariates, 1)
    }
    with np.errstate(all="ignore"):  # a formula may have no value at some of these points
        (ya, sda), (yb, sdb) = _profile(a, x, z), _profile(b, x, z)
        if not len(y := ya[np.isfinite(ya - yb)]):
            return False
        limit = tolerance * sda["calibration"] + 1e-9 * np.ptp(y) + 1e-14 * np.abs(y).max()
        terms = ((sda.get(name, 0.0), sdb.get(name, 0.0)) for name in sda.keys() | sdb.keys())
        return not np.any(abs(ya - yb) > limit) and not any(
            np.any(abs(u - v) > limit + tolerance * u) for u, v in terms
        )


def _stated(fit: Fit) -> tuple[object, ...]:
    """What the user stated of a fit, which no other start or library could have changed."""
    model, standard = fit.model, [replace(t, signed=None) for t in fit.terms if t.of_reference]
    return model.kind, "".join(model.spec.split()), model.covariates, dict(fit.held), standard


def _profile(transform: Transform, x: Array, z: Covariates) -> tuple[Array, dict[str, Values]]:
    """The fitted curve at x and z, and the standard deviation of each term of its variance."""
    # An earlier trueup did not set the pull apart, and yet fitted the same.
    fit, inverse = replace(transform.fit, pull=None), transform.inverse
    y, slope = fit.model.value(x, fit.beta, z), fit.model.slope(x, fit.beta, z)
    parts = budget(fit, x, slope, Readings(x if inverse else y, dict(z)), inverse)
    return y, {part.name: np.sqrt(part.variance) for part in parts}
