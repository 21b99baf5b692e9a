"""Filling the reports' templates. Every value is escaped."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from trueup import __version__

_TEMPLATES = Environment(
    loader=PackageLoader("trueup.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def fill(template: str, **values: Any) -> str:
    """A whole HTML document."""
    return _TEMPLATES.get_template(template).render(version=__version__, **values)
