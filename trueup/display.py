"""How a calibration shows itself, in `plot` and in a notebook.

The reports are built on calibrations, so a calibration cannot import them. It calls these two
functions, which the package's `__init__` supplies.
"""

from collections.abc import Callable
from typing import Any

#: From a calibration, and its campaign or None, to a matplotlib Figure.
plot: Callable[[Any, Any], Any]
#: From a calibration to the HTML that a notebook shows.
html: Callable[[Any], str]
