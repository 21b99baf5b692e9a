"""Any supported file as one DataFrame, for use from Python."""

import os
import warnings
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from trueup.errors import InputError
from trueup.readers.limits import MAX_TEXT_BYTES
from trueup.readers.options import ReadOptions
from trueup.readers.reader import Reader
from trueup.schemas.cells import as_text, blank_out, mask, plain, repeated_name
from trueup.schemas.columns import BROKEN, BROKEN_CAUSE, BROKEN_LINE, free_name
from trueup.schemas.extras import split_extras, stray_notices
from trueup.schemas.screen import (
    NAMES,
    NUMBERS,
    TEXTS,
    file_rows,
    parse_column,
    refuse_unreadable,
)
from trueup.schemas.sentinels import sentinel_notices

_KNOWN = (*NAMES, *TEXTS, *NUMBERS, "timestamp")


def read_table(path: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    """Read a file or folder whole: times in UTC, numbers as floats, names as text.

    The keywords mirror the commands' file options: see `ReadOptions`. No row is dropped. A cell
    that cannot be read is missing in its column and kept as text in `<column>_text`, a line that
    cannot be split is kept in `line_text`, and each gives a warning. A wide file gives a row for
    each reading.
    """
    allowed = [field.name for field in fields(ReadOptions)]
    if unknown := [name for name in options if name not in allowed]:
        raise InputError(f"read_table has no option {unknown[0]!r}. Use {', '.join(allowed)}.")
    chosen, source = ReadOptions(**options), str(path)
    reader = Reader(path, chosen).settle()
    raw = pa.concat_tables(reader.batches())
    for name in raw.column_names:
        if pa.types.is_string(raw[name].type) and raw[name].nbytes >= MAX_TEXT_BYTES:
            raise InputError(
                f"{source}: column {name!r} has over {MAX_TEXT_BYTES >> 30} GiB of text, the limit "
                "for read_table. Leave it out with keep=, or use the commands, which read in parts."
            )
    names = [name for name in raw.column_names if name not in BROKEN]
    extras = split_extras(raw, [name for name in names if name not in _KNOWN])
    columns, unread = extras.covariates | extras.labels, list(extras.strays.items())
    notices = reader.notices + stray_notices(extras, source, file_rows(raw))
    for name in (name for name in names if name in _KNOWN):
        parsed = parse_column(name, raw[name], chosen.timezone)
        refuse_unreadable(source, name, raw, parsed)
        columns[name] = plain(parsed.values)
        if parsed.faults:
            bad = np.any([rows for _, rows in parsed.faults], axis=0)
            unread.append((name, blank_out(as_text(raw[name]), ~bad)))
            notices += [_notice(reader, f"{name} {cause}", rows) for cause, rows in parsed.faults]
    if BROKEN_LINE in raw.column_names and (bad := mask(raw[BROKEN_LINE].is_valid())).any():
        unread.append(("line", plain(raw[BROKEN_LINE])))
        notices.append(_notice(reader, raw[BROKEN_CAUSE][int(bad.argmax())].as_py(), bad))
    columns = {name: columns[name] for name in names}
    numbers = {name: values for name, values in columns.items() if values.type == pa.float64()}
    notices += sentinel_notices(source, raw, numbers)
    for name, value in (("instrument_id", chosen.instrument), ("quantity", chosen.quantity)):
        if value is not None and name not in columns:
            columns[name] = plain(repeated_name(str(value), len(raw)))
    for name, text in unread:
        columns[free_name(f"{name}_text", columns)] = text
    for notice in notices:
        warnings.warn(notice, stacklevel=2)
    return pa.table(columns).to_pandas()


def _notice(reader: Reader, cause: str, rows: np.ndarray) -> str:
    row = rows.argmax() // reader.roles.width + 1
    return f"{reader.path}, row {row}: {cause}; left empty in {rows.sum()} row(s)."
