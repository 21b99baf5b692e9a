"""The numbers that loggers write for no value."""

import numpy as np

_NINES = [float(f"{'9' * digits}.{'9' * places}") for digits in range(2, 8) for places in range(5)]
_NEGATIVE = {*(-n for n in _NINES), -200.0, -888.0, -888.88, -6999.0, -7999.0, -8888.0, -32768.0}
_POSITIVE = {*(n for n in _NINES if n >= 999), 6999.0, 7999.0, 32767.0, 65535.0}
LIKELY_MARKS = np.array(sorted(_NEGATIVE | _POSITIVE))


def is_code(written: np.ndarray) -> np.ndarray:
    """Whether each number is one of them, even if it has been through single precision."""
    return np.isin(written.round(2), LIKELY_MARKS.round(2))
