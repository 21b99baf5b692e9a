"""The report of one or more calibrations, as a self-contained HTML document."""

import html
import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from markupsafe import Markup

from trueup.correction.calibration import Calibration
from trueup.correction.drift import as_found
from trueup.correction.traceability import Link, chain_of, indented
from trueup.correction.trust import in_words
from trueup.diagnostics.agreement import error_before
from trueup.reports import curves, line, plots
from trueup.reports.conformity import Overall, shown
from trueup.reports.document import fill
from trueup.reports.notation import amount, rounded, with_uncertainty, with_unit
from trueup.reports.plots import MOST_POINTS, svg
from trueup.settings.gates import GateResult

_MOST_IN_MATRIX = 12
_TERMS = {
    "scatter": "Scatter of one reading",
    "calibration": "Fitted parameters",
    "u_common": "Reference standard",
    "drift": "Drift",
}
#: A report lists at most this many points. A CSV file has them all.
MOST_LISTED = 30
_CHECKS = {
    "lack_of_fit": "A shape that the model cannot take",
    "outliers": "Points too far from the curve",
    "leverage": "One point that decides the curve",
    "unequal_scatter": "Scatter that changes across the range",
    "autocorrelation": "Residuals that follow each other",
    "series_effects": "Shifts between series or days",
    "hysteresis": "A gap between sweeps up and down",
    "normality": "Repeats that do not scatter normally",
    "stated_uncertainty": "Residuals far smaller than the stated uncertainties",
    "display_step": "Rounding that the scatter does not show",
    "monotonic": "A turn inside the range",
    "cross_validation": "Poor prediction of points left out",
}
_GATES = {
    "min_points": ("Number of points", "at least"),
    "covers": ("Range of the reference", "covers"),
    "max_error": ("RMS error after correction", "at most"),
    "slope": ("Slope of raw reading on reference", "within"),
    "intercept": ("Intercept of raw reading on reference", "within"),
    "min_r_squared": ("R² of raw reading on reference", "at least"),
    "max_rmse": ("RMS error before correction", "at most"),
    "max_jump": ("Change from the last calibration", "at most"),
    "max_jump_uncertainties": ("That change, in standard uncertainties", "at most"),
    "valid_standard": ("Made against a valid standard", "must be"),
}
_FIGURES = {
    ("agreement", "corrected_rmse"): "RMS error after correction",
    ("cross_validation", "rmse"): "RMS error of points left out",
    ("detection_limit", "detection_limit"): "Detection limit",
    ("detection_limit", "quantification_limit"): "Quantification limit",
}


class Context(TypedDict, total=False):
    """What a store knows of a calibration, beyond the calibration itself."""

    state: str
    #: The result of each gate that judged it.
    gates: Sequence[GateResult]
    #: The channel's earlier calibrations, latest first.
    earlier: Sequence[Calibration]
    #: Further lines for the report's last table, as text by label.
    provenance: dict[str, str]
    #: The points set against limits, as `conformity.assess` gives them.
    conformity: tuple[pd.DataFrame, Overall]
    chain: list[Link]


def render(
    calibration: Calibration, campaign: pd.DataFrame | None = None, context: Context | None = None
) -> str:
    """A whole document with no script."""
    sections = [section(member, campaign, context) for member in calibration.members]
    return assemble(f"Calibration of {calibration.instrument_id}", sections)


def assemble(
    title: str, sections: list[Markup], overview: Sequence[Sequence[str]] = (), note: str = ""
) -> str:
    """Several `section`s in one document, after any `overview` of their channels."""
    return fill("calibration.html", title=title, sections=sections, overview=overview, note=note)


def notebook(calibration: Calibration) -> str:
    """The report in a frame, which keeps its style apart from the notebook's."""
    return (
        '<iframe sandbox title="Calibration report" style="width:100%;height:40rem;border:0" '
        f'srcdoc="{html.escape(render(calibration))}"></iframe>'
    )


def when(time: datetime | None, otherwise: str = "–") -> str:
    """A time in UTC, to the minute."""
    return otherwise if time is None else f"{time:%Y-%m-%d %H:%M} UTC"


def section(cal: Calibration, campaign: pd.DataFrame | None, context: Context | None) -> Markup:
    """The part of a document that shows one channel's calibration."""
    context = context or {}
    dots = None if campaign is None or cal.parents else curves.dots(cal, campaign)
    checks = cal.diagnostics.get("quantities", {}).get(cal.quantity, cal.diagnostics)
    facts = {
        "Calibration": cal.id,
        "Method": f"{cal.method}; model {cal.model}; {cal.direction} direction",
        "Valid from": when(cal.valid_from, "any time"),
        "Valid until": when(cal.valid_to, "no limit"),
    }
    if cal.pattern:
        facts["Applies to"] = (
            f"Each instrument matching {cal.instrument_id} that has no calibration of its own"
        )
    if not cal.parents:
        facts["Points"] = f"{cal.n_points:,}, with {cal.dof:g} degrees of freedom"
        facts["Scatter about the fit"] = amount(rounded(cal.sigma, cal.sigma), _response_unit(cal))
        if ratio := line.ratio(cal.details):
            facts["Ratio of error variances, reading to reference"] = ratio
    x_name = with_unit("Reference", cal.reference_unit)
    if cal.direction == "inverse":
        x_name = curves.reading_name(cal)
    if cal.unit or cal.reference_unit:
        facts["Unit of readings"] = cal.unit or "not stated"
        facts["Unit of results"] = cal.reference_unit or "not stated"
    facts["Range"] = f"{x_name} from {cal.range[0]:.6g} to {cal.range[1]:.6g}"
    for each in cal.parents or [cal]:
        if each.trust_range:
            whose = f" of {each.id}" if cal.parents else ""
            facts[f"Range of trust{whose}"] = f"Declared, not fitted: {in_words(each.trust_range)}"
    provenance = {"Campaign": " to ".join(map(when, cal.period))} if cal.period else {}
    provenance["Hash of the points"] = cal.points_sha256
    if cal.parents:
        provenance = {"Interpolates": " and ".join(p.id for p in cal.parents)}
    earlier = context.get("earlier", cal.drift.earlier[::-1] if cal.drift else ())
    page = fill(
        "section.html",
        cal=cal,
        unit=with_unit("", cal.reference_unit),
        points=None if dots is None else curves.table(cal, campaign),
        listing=listing,
        conformity=shown(cal, *context["conformity"], MOST_LISTED)
        if "conformity" in context
        else None,
        r_squared=r_squared,
        state=context.get("state"),
        about=facts,
        drawn={title: svg(draw) for title, draw in plots.panels(cal, dots).items()},
        notes=_notes(cal, dots),
        reading=curves.reading_name(cal),
        corrections=_corrections(cal),
        functions=[_parameters(each) for each in cal.parents or (cal,)],
        line=line.intervals(cal.details) | line.test(cal),
        region={title: svg(draw) for title, draw in plots.region(cal).items()},
        budget=_budget(cal),
        drift=_drift(cal),
        chain=indented(context.get("chain") or chain_of(cal, lambda _: None)),
        checks=_checks(checks),
        performance=performance(checks, cal.unit, cal.reference_unit),
        gates=[_gate(each) for each in context.get("gates", ())],
        changes=[_change(old, cal) for old in earlier],
        provenance=provenance | context.get("provenance", {}),
    )
    return Markup(page)


def _notes(cal: Calibration, dots: curves.Dots | None) -> list[str]:
    notes = []
    if cal.parents:
        notes.append("Plots and tables hold midway in time between the two calibrations.")
    elif dots is None:
        notes.append("The campaign's points are not available to this report.")
    else:
        if len(dots.x) > MOST_POINTS:
            notes.append(f"Of {len(dots.x):,} points, a sample and the 100 furthest out are drawn.")
        if (used := int(np.sum(~dots.excluded))) != cal.n_points:
            notes.append(f"The campaign has {used:,} points, and the fit counts {cal.n_points:,}.")
    return notes + curves.band_notes(cal) + curves.sweep_notes(cal)


def _corrections(cal: Calibration) -> list[list[str]]:
    readings, results = curves.sweep(cal, 7)
    columns = (results[name] for name in ("corrected", "variance", "lower", "upper"))
    step = float(np.ptp(readings.reading))
    slope = step / max(float(np.ptp(results["corrected"])), 1e-300)
    return [
        [
            rounded(reading, slope * v**0.5),
            with_uncertainty(value, v**0.5),
            f"{rounded(lower, v**0.5)} to {rounded(upper, v**0.5)}",
        ]
        for reading, value, v, lower, upper in zip(readings.reading, *columns, strict=True)
    ]


def _parameters(cal: Calibration) -> tuple[str, list[list[str]], list[list[str]]]:
    """The formula, the cells of the estimates, and those of their covariance unless it is large."""
    names, values, errors, matrix, _ = cal.transform.parameters()
    estimates = [
        [name, with_uncertainty(value, u) + (" (held)" if name in cal.fit.held else "")]
        for name, value, u in zip(names, values, errors, strict=True)
    ]
    rows = zip(names, matrix, strict=True) if len(names) <= _MOST_IN_MATRIX else ()
    return cal.formula, estimates, [[name, *(f"{c:.4g}" for c in row)] for name, row in rows]


def _budget(cal: Calibration) -> list[list[str]]:
    """The cells for the start, middle and end of the range: each source, and then the whole."""
    budgets, rows = curves.budgets(cal, 3), []
    for lines in zip(*(budget.lines for budget in budgets), strict=True):
        if not any(line["variance"] for line in lines):
            continue
        middle = lines[1]
        term, bracket, which = middle["name"].partition(" (")
        if not term.startswith("u_") or term in _TERMS:
            term = _TERMS.get(term, term[:1].upper() + term[1:])
        kind = ["random" if middle["random"] else "systematic", middle["distribution"]]
        sizes = [
            f"{rounded(line['uncertainty'], line['uncertainty'])} ({line['share']:.0%})"
            if 0 < budget.u < np.inf
            else "–"
            for line, budget in zip(lines, budgets, strict=True)
        ]
        name = ", ".join([term + bracket + which, *(k for k in kind if k != "normal")])
        rows.append([name, *sizes, _dof(middle["dof"])])
    return [
        *rows,
        ["Combined", *(rounded(b.u, b.u) for b in budgets), _dof(budgets[1].dof)],
        ["Coverage factor k, for 95%", *(rounded(b.k, 0.1) for b in budgets), ""],
        ["Expanded uncertainty U", *(rounded(b.U, b.U) for b in budgets), ""],
    ]


def _dof(dof: float) -> str:
    return "∞" if dof > 1e6 else rounded(dof, 1).removesuffix(".0")


def _drift(cal: Calibration) -> str:
    if cal.parents:
        return "Drift is largest midway between the two calibrations, as shown."
    if cal.stated_drift and not any(cal.stated_drift[:2]):
        return "Drift is stated to be nil, and is not included."
    if cal.drift is None:
        return "Drift is not known, and is not included."
    rate = np.fmax.reduce(cal.drift.rate(cal, cal.transform.across()))
    u = float(np.sqrt(rate * 30 * 86_400))
    return (
        "These figures hold at the time of calibration. After 30 days, drift adds a standard "
        f"uncertainty of up to {amount(rounded(u, u), cal.reference_unit)}, growing with the "
        "square root of time."
    )


def _change(old: Calibration, new: Calibration) -> list[str]:
    if not (found := as_found(old, new)):
        return [old.id, when(old.date), "cannot be compared", "–", "–"]
    error, at, size = found["error"], found["at_value"], found["in_uncertainties"]
    return [old.id, when(old.date), f"{error:+.3g}", f"{at:.4g}", f"{size:.3g}"]


def r_squared(points: pd.DataFrame) -> str:
    """1 − Σ residual² / Σ (response − mean)², unweighted, with the digits that tell it from 1."""
    used = points[~points["excluded"]]
    response = used["fitted"] + used["residual"]
    if not (total := float(((response - response.mean()) ** 2).sum())) > 0:
        return "–"
    rest = float((used["residual"] ** 2).sum()) / total
    return f"{1 - rest:.{max(4, 1 - math.floor(math.log10(max(rest, 1e-7))))}f}"


def listing(cal: Calibration, points: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """A header and cells: for every point, or for those with the largest residuals."""
    residual_size, error_size = (_typical(points[name]) for name in ("residual", "error"))
    reading_size = residual_size
    if cal.direction == "inverse":  # its residuals are not in the reading's unit
        reading_size = float(points["reading"].std()) / 100
    shown = points.loc[points["residual"].abs().nlargest(MOST_LISTED).index].sort_index()
    header = [
        "Row",
        with_unit("Reference", cal.reference_unit),
        with_unit("Reading", cal.unit),
        with_unit("Residual", _response_unit(cal)),
        with_unit("Back-calculated", cal.reference_unit),
        "Recovery",
    ]
    cells = [
        [
            f"{p['row']}{' (excluded)' if p['excluded'] else ''}",
            _given(p["reference"], error_size),
            _given(p["reading"], reading_size),
            rounded(p["residual"], residual_size),
            rounded(p["back_calculated"], error_size),
            f"{p['recovery_percent']:.1f}%" if math.isfinite(p["recovery_percent"]) else "–",
        ]
        for p in shown.to_dict("records")
    ]
    return header, cells


def _response_unit(cal: Calibration) -> str | None:
    """The unit of what the model gives, and so of its residuals."""
    return cal.reference_unit if cal.direction == "inverse" else cal.unit


def _given(value: float, scatter: float) -> str:
    """A number as it was typed, unless it has far more digits than the scatter supports."""
    typed = rounded(value, 0)
    return typed if len(typed) <= 8 else min(typed, rounded(value, scatter / 10), key=len)


def _typical(values: pd.Series) -> float:
    return float((values**2).mean() ** 0.5)


def _checks(diagnostics: Mapping[str, Any]) -> list[list[str]]:
    """For each check: what it looks for, its outcome, and the evidence."""
    rows = []
    for name, claim in _CHECKS.items():
        if not (found := diagnostics.get(name)):
            continue
        if "skipped" in found:
            rows.append([claim, "– Not checked", str(found["skipped"])])
            continue
        evidence = ""
        if isinstance(p := found.get("p_value"), float):
            evidence = "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"
        elif isinstance(share := found.get("coverage"), float):
            evidence = f"{share:.0%} inside their 95% interval"
        rows.append([claim, "⚠ Warning" if found.get("warned") else "✓ No warning", evidence])
    return rows


def performance(
    diagnostics: Mapping[str, Any], unit: str | None = None, reference_unit: str | None = None
) -> dict[str, str]:
    """The errors and limits that the diagnostics measured."""
    found = {"RMS error before correction": error_before(diagnostics, unit, reference_unit)}
    found |= {name: (diagnostics.get(a) or {}).get(b) for (a, b), name in _FIGURES.items()}
    return {
        name: amount(f"{value:.3g}", reference_unit)
        for name, value in found.items()
        if isinstance(value, float)
    }


def _gate(result: GateResult) -> list[str]:
    """What a gate asks, its outcome, the value found and the limit."""
    name, rule = _GATES.get(result["gate"], (result["gate"], ""))
    outcome = "✓ Passed" if result["passed"] else "✗ Failed"
    return [name, outcome, _number(result["value"]), f"{rule} {_number(result['limit'])}"]


def _number(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return " to ".join(map(_number, value))
    return f"{value:.6g}" if isinstance(value, int | float) else "cannot be told"
