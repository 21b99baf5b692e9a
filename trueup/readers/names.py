"""Which of a file's columns is which, however its header spells them."""

import re
from collections.abc import Collection, Iterable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from trueup.errors import InputError
from trueup.schemas.cells import parse_numbers
from trueup.schemas.columns import missing_column

#: Each standard column's other names, which count only where the standard one is absent.
USUAL = {
    "reading": "readings value raw raw_value raw_reading measured measured_value measurement "
    "signal response indication sensor_value sensor_reading absorbance peak_area",
    "reference": "ref ref_value reference_value standard true true_value truth",
    "instrument_id": "instrument instrument_name sensor sensor_id sensor_name device device_id "
    "device_name logger_id",
    "quantity": "parameter variable measurand",
    "unit": "units uom",
    "u_reading": "",
    "u_reference": "u_ref",
    "weight": "",
    "n_readings": "",
    "reading_id": "",
    "series": "",
}
#: A concentration is the reference only beside a laboratory's signal. Else it may be a reading.
_SIGNALS, _AMOUNTS = {"absorbance", "abs", "peakarea"}, {"conc", "concentration"}
#: The columns whose name may be followed by a unit.
MEASURED = ("reading", "reference", "u_reading", "u_reference")
_BRACKETS = re.compile(r"(.*\S)\s*(?:\(([^()]+)\)|\[([^\[\]]+)\])")
_POINT = re.compile(r"(?<=\d)[\W_]+(?=0)")
# Round brackets also hold remarks, as in CO(GT) or Temp (outside).
_LIKE_A_UNIT = re.compile(
    r".*[°º%‰µμΩ].*|[a-zA-Z]{1,4} ?/ ?[a-zA-Z]{1,3}\^?[23²³]?|(?i:deg.{0,8}|pp[mbt]v?|psi|ntu|psu)"
    r"|[numckhM]?(m|g|s|V|A|W|N|Pa|Hz|bar|L|l|[Oo]hms?)|[CFK]|ft|in|mmHg|dB|lux|counts?|m?AU"
)


def split_unit(name: str) -> tuple[str, str | None]:
    """A column's name without the unit in brackets at its end, and that unit."""
    if found := _BRACKETS.fullmatch(name.strip()):
        unit = (found[2] or found[3]).strip()
        if unit and (found[3] or _LIKE_A_UNIT.fullmatch(unit)):
            return found[1], unit
    return name, None


def folded(name: str) -> str:
    """A name without its case, spaces and punctuation; but PM1.0 does not become PM10."""
    return ".".join(re.sub(r"[\W_]+", "", part) for part in _POINT.split(name.casefold()))


def _bare(name: str) -> str:
    return folded(split_unit(name)[0])


def matching(wanted: str, names: Sequence[str]) -> list[str]:
    """The names that are `wanted`: as written, or else in any case, or else without their units."""
    if wanted in names:
        return [wanted]
    key = folded(wanted)
    found = [name for name in names if key and folded(name) == key]
    return found or [name for name in names if key and _bare(name) == key]


def uncertainties_of(column: str, names: Iterable[str]) -> list[str]:
    """The names that look like the uncertainty of a column T: u_T or u(T), in any case and unit."""
    spelling = re.compile(rf"(?i)u[ _(]+{re.escape(split_unit(column)[0])}\)?")
    return [n for n in names if spelling.fullmatch(n) or spelling.fullmatch(split_unit(n)[0])]


def find_named(wanted: str, names: Sequence[str], option: str, source: str) -> str:
    """The one column that an option names."""
    found = matching(wanted, names)
    if len(found) > 1:
        raise InputError(f"{source}: {option} {wanted!r} could be {_either(found)}. Write it out.")
    if not found:
        raise missing_column(source, wanted, names, f"Check the {option} option.")
    return found[0]


def find_standard(
    target: str, names: Collection[str], sample: pa.Table, source: str, usual: bool = True
) -> str | None:
    """The column that is `target`: by that name in any spelling, else by a `usual` one."""
    if target in names:
        return target
    keys = {name: _bare(name) if target in MEASURED else folded(name) for name in names}
    found = [name for name in names if keys[name] == folded(target)]
    if not found and usual:
        others = {folded(other) for other in USUAL[target].split()}
        found = [name for name in names if keys[name] in others]
        if target == "reference" and not found and _SIGNALS & set(map(_bare, sample.column_names)):
            found = [name for name in names if keys[name] in _AMOUNTS]
        if target not in MEASURED:  # A column called "sensor" may hold what the sensor read.
            found = [name for name in found if not _has_fractions(sample[name])]
    if len(found) > 1:
        fix = f"Rename the right one to {target!r}."
        if target in ("reading", "reference"):
            fix = f"Choose with --{target} COLUMN."
        raise InputError(f"{source}: the {target} could be column {_either(found)}. {fix}")
    return found[0] if found else None


def _has_fractions(column: pa.ChunkedArray) -> bool:
    numbers = parse_numbers(column).values
    return bool(pc.any(pc.not_equal(numbers, pc.floor(numbers))).as_py())


def _either(names: Sequence[str]) -> str:
    return " or ".join(map(repr, names))
