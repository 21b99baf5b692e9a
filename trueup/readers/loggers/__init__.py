"""Data loggers' exports, recognised by content. A new maker is a module and a line in `MAKERS`."""

import csv
from dataclasses import replace

from trueup.readers.layout import Layout
from trueup.readers.loggers import campbell, insitu, labview, nivus, onset, ori, solinst, usgs, ysi

MAKERS = (
    campbell.layout,
    labview.layout,
    usgs.layout,
    onset.layout,
    solinst.layout,
    insitu.layout,
    nivus.layout,
    ori.layout,
    ysi.layout,
)


def recognise(lines: list[str]) -> Layout | None:
    """The layout of a text file, from its first few hundred lines, if a known logger wrote it."""
    for separator in "\t;,":
        if any(separator in line for line in lines):
            found = recognise_rows([_split(line, separator) for line in lines])
            if found is not None:
                return replace(found, separator=separator)
    return None


def recognise_rows(rows: list[list[str]]) -> Layout | None:
    """The same for a sheet, or for lines already split into cells."""
    rows = [[cell.strip() for cell in row] or [""] for row in rows]
    if not rows:
        return None
    return next((found for maker in MAKERS if (found := maker(rows))), None)


def _split(line: str, separator: str) -> list[str]:
    # Some loggers end the names with a separator, though not the rows.
    line = line.lstrip("\ufeff").rstrip("\r\n " + separator)
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=separator))
        except csv.Error:
            pass
    return line.split(separator)
