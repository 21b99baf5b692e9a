"""Tests of a campaign's residuals against what was stated about them."""

from typing import Any

import numpy as np
from scipy import special

from trueup.errors import InputError

Finding = tuple[dict[str, Any], tuple[str, ...]]


def chi_squared_test(chi_squared: float, dof: float) -> Finding:
    """Details and warnings for a fit whose uncertainties were stated."""
    if dof <= 0:
        return {}, ()
    p = float(special.chdtrc(dof, chi_squared))
    details = {"chi_squared": chi_squared, "chi_squared_p": p}
    if p >= 0.01:
        return details, ()
    return details, (
        f"χ² is {chi_squared:.4g} on {dof:g} degrees of freedom: the residuals are "
        f"{np.sqrt(chi_squared / dof):.2g} times the stated uncertainties, so the intervals are "
        "too narrow. Check the model and the points, or state larger uncertainties.",
    )


def sigma_test(sigma: float, dof: float, spec_sigma: float | None) -> Finding:
    """The one-sided 95% upper bound of σ, and the test of σ̂ against a specification, if any."""
    details: dict[str, Any] = {"sigma_upper": sigma * np.sqrt(dof / special.chdtri(dof, 0.95))}
    if spec_sigma is None:
        return details, ()
    if not 0 < spec_sigma < np.inf:
        raise InputError(f"spec_sigma must be a positive number, not {spec_sigma!r}.")
    statistic = dof * (sigma / spec_sigma) ** 2
    p = float(special.chdtrc(dof, statistic))
    details["spec_test"] = {
        "spec_sigma": spec_sigma,
        "chi_squared": statistic,
        "p_value": p,
        "passed": p >= 0.05,
    }
    if p >= 0.05:
        return details, ()
    return details, (
        f"The scatter, {sigma:.3g}, is significantly above the specified {spec_sigma:g} "
        f"(p = {p:.2g}). Check the model, then have the instrument serviced.",
    )
