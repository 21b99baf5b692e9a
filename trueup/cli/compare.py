"""``trueup compare``."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

from trueup.cli.console import count, print_table, say, tell, tell_warnings
from trueup.cli.fitted import run_fitting, tell_if_held, tell_published
from trueup.cli.options import (
    AsJson,
    Direct,
    Level,
    StoreFolder,
    ValidFor,
    ValidFrom,
    option,
    option_group,
    with_file_options,
)
from trueup.errors import InputError
from trueup.settings.fit_options import FIT_OPTIONS

if TYPE_CHECKING:
    from trueup.fitting.comparison import ComparisonSummary
    from trueup.jobs.compare import Compared

_OF_THE_LINES = {n: FIT_OPTIONS[n] for n in ("standard", "u_common", "dof_common", "drift")}


@with_file_options
@option_group("stated", "With --publish", _OF_THE_LINES)
def compare(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A wide or a long table.")],
    *,
    ratio: Annotated[
        list[str] | None,
        option(
            "--ratio",
            "R",
            "An instrument's error variance over the reference's: one number, NAME=R for each "
            "instrument, or free to estimate them. Default: 1.",
        ),
    ] = None,
    estimator: Annotated[
        str | None,
        option("--estimator", "NAME", "corrected-score (default), ml (default if free), moments."),
    ] = None,
    item: Annotated[
        str | None, option("--item", "COLUMN", "Says which rows of a long table belong together.")
    ] = None,
    reference_unit: Annotated[
        str | None, option("--reference-unit", "UNIT", "The unit of the reference.")
    ] = None,
    level: Level = None,
    publish: Annotated[
        bool, option("--publish", None, "Publish each instrument's line as its calibration.")
    ] = False,
    valid_from: ValidFrom = None,
    valid_for: ValidFor = None,
    report: Annotated[
        str | None, option("--report", "FILE", "Write an HTML report with Bland–Altman plots.")
    ] = None,
    stated: dict[str, Any],
    file_options: dict[str, object],
    store: StoreFolder = None,
    as_json: AsJson = False,
    direct: Direct = False,
) -> None:
    """Estimate and test instruments' bias against one reference.

    A wide table has a column for each instrument; repeat --reading to choose among them. A long
    one has instrument_id and reading, and --reference may name one of its instruments.

    \b
    Examples:
      trueup compare pellets.csv --reference A --ratio 1
      trueup compare samplers.csv --reference frm --ratio free --publish
      trueup compare long.csv --reference lab --item sample --ratio B=2 --ratio C=0.5
    """
    from trueup.jobs.compare import Compare

    how = estimator, level, publish, valid_from, valid_for, report, reference_unit
    job = Compare(file, store, file_options, item, _ratio(ratio or []), *how, **stated)
    run_fitting(job, direct, _show, as_json)


def _ratio(words: list[str]) -> float | dict[str, float] | str | None:
    if not words or words == ["free"]:
        return "free" if words else None
    parts = [word.rpartition("=") for word in words]
    try:
        ratios = {name: float(value) for name, _, value in parts}
    except ValueError:
        ratios = {}
    if len(ratios) < len(words) or ("" in ratios and len(words) > 1):
        raise InputError(
            f"--ratio {' '.join(words)} cannot be used. Give one number, or free, or NAME=NUMBER "
            "once for each instrument."
        )
    return ratios.get("", ratios)


def _show(summary: "Compared", as_json: bool) -> None:
    if not as_json:
        _show_result(summary.comparison)
        for each in summary.calibrations:
            own = each.result.calibration
            say(f"{own.instrument_id}/{own.quantity}: {own.id} ({each.status})")
    for warning in summary.comparison["warnings"]:
        tell(f"Warning: {warning}")
    tell_warnings(summary)
    for each in summary.calibrations:
        own = each.result.calibration
        for warning in own.warnings:
            if warning not in summary.comparison["warnings"]:
                tell(f"Warning: {own.instrument_id}/{own.quantity}: {warning}")
        tell_if_held(each)
    if summary.report:
        tell(f"Wrote the report to {summary.report}.")
    tell_published(summary)


def _show_result(summary: "ComparisonSummary") -> None:
    instruments, reference = summary["instruments"], summary["reference"]
    say(
        f"{count(len(instruments), 'instrument')} against {reference['name']}, on "
        f"{count(summary['n_points'], 'item')} ({summary['estimator']})\n"
    )
    for each in instruments:
        say(each["verdict"])
    say(f"Taken together, there is {'' if summary['biased'] else 'no clear '}bias.")
    if summary["most_precise"] is not None:
        say(f"{summary['most_precise']} has the smallest estimated error.")
    say()
    columns = (("alpha", 6), ("alpha_se", 3), ("beta", 6), ("beta_se", 3))
    print_table(
        ["instrument", "estimator", "offset", "std error", "gain", "std error"],
        (
            [each["instrument_id"], name, *(f"{line[c]:.{digits}g}" for c, digits in columns)]
            for each in instruments
            for name, line in each["estimates"].items()
        ),
    )
    say()
    rows = [
        [e["instrument_id"], f"{float(e['error_sd'] or 0):.4g}", *_tests(e)] for e in instruments
    ]
    rows.append([str(reference["name"]), f"{reference['error_sd']:.4g}", "", "", ""])
    rows.append(["(together)", "", *_tests(summary)])
    unit = f" ({summary['reference_unit']})" if summary["reference_unit"] else ""
    print_table(["instrument", f"error sd{unit}", "Wald (p)", "score (p)", "F (p)"], rows)


def _tests(result: Mapping[str, Any]) -> list[str]:
    tests = (result["tests"][name] for name in ("wald", "score", "f"))
    return [
        "-" if test["statistic"] is None else f"{test['statistic']:.5g} ({test['p_value']:.2g})"
        for test in tests
    ]
