"""Calibrate instruments, correct each reading with its own variance, and prove what was applied."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from trueup import display
from trueup.errors import FitError, InputError, StoreError, TrueupError

if TYPE_CHECKING:
    from trueup.correction.calibration import Calibration
    from trueup.correction.conformity import conformity
    from trueup.fitting.channel import fit
    from trueup.fitting.comparison import Comparison, compare
    from trueup.readers import read_table
    from trueup.store import Store

__version__ = "0.2.0.dev0"
__all__ = [
    "Calibration",
    "Comparison",
    "FitError",
    "InputError",
    "Store",
    "StoreError",
    "TrueupError",
    "compare",
    "conformity",
    "fit",
    "read_table",
]

# Loaded on first use, so that `trueup --help` does not wait for pandas.
_HOMES = {
    "Calibration": "trueup.correction.calibration",
    "Comparison": "trueup.fitting.comparison",
    "Store": "trueup.store",
    "compare": "trueup.fitting.comparison",
    "conformity": "trueup.correction.conformity",
    "fit": "trueup.fitting.channel",
    "read_table": "trueup.readers",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'trueup' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _plot(calibration: "Calibration", campaign: Any) -> Any:
    from trueup.reports.plots import plot  # matplotlib is slow to load

    return plot(calibration, campaign)


def _html(calibration: "Calibration") -> str:
    from trueup.reports.calibration import notebook

    return notebook(calibration)


display.plot, display.html = _plot, _html
