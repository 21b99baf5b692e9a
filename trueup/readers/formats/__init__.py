"""The table of file formats. A new format is one module and one line in `FORMATS`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from trueup.errors import InputError
from trueup.readers.formats import arrow, compressed, dcc, delimited, excel, json_records, parquet
from trueup.readers.layout import Opened
from trueup.readers.options import ReadOptions


class Format(NamedTuple):
    """How to recognise and read one kind of file.

    `recognises` is given the path and the file's first bytes (none for a folder).
    """

    name: str
    recognises: Callable[[Path, bytes], bool]
    open: Callable[[Path, ReadOptions], Opened]


def _open_gzip(path: Path, options: ReadOptions) -> Opened:
    return compressed.open_gzip(path, lambda inner: find_format(inner).open(inner, options))


# The first that recognises a file reads it, so the most particular come first.
FORMATS: tuple[Format, ...] = (
    Format("gzip", compressed.recognises, _open_gzip),
    Format("parquet", parquet.recognises, parquet.open_parquet),
    Format("arrow", arrow.recognises, arrow.open_arrow),
    Format("excel", excel.recognises, excel.open_sheet),
    Format("dcc", dcc.recognises, dcc.open_certificate),
    Format("json", json_records.recognises, json_records.open_json),
    Format("csv", delimited.recognises, delimited.open_text),
)


@contextmanager
def reporting_faults(path: Path) -> Iterator[None]:
    """Turn the ways in which reading a file fails into an `InputError` that names it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise InputError(f"{path}: {error}") from error
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file or folder. Check the path.") from None
    except PermissionError:
        raise InputError(f"{path}: permission to read it was denied. Check its mode.") from None
    except (OSError, pa.ArrowException, UnicodeDecodeError) as error:
        raise InputError(
            f"{path} cannot be read: {str(error).strip().rstrip('.')}. If it is damaged or was "
            "copied only in part, get it again from its source."
        ) from error


def find_format(path: Path) -> Format:
    """The format of a file or folder, by its content."""
    head = b""
    with reporting_faults(path):
        path.stat()
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(4096)
        elif not path.is_dir():
            raise InputError(f"{path} is a pipe or a device. Save its content to a file first.")
    for candidate in FORMATS:
        if candidate.recognises(path, head):
            return candidate
    raise InputError(
        f"{path} is not in a format that trueup reads "
        f"({', '.join(known.name for known in FORMATS)}). Save it as Parquet, or as CSV in UTF-8."
    )
