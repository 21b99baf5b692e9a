"""The reports' templates. Every value that goes into them is escaped."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from trueup import __version__

_TEMPLATES = Environment(
    loader=PackageLoader("trueup.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def fill(template: str, **values: object) -> str:
    """The HTML of a template."""
    return _TEMPLATES.get_template(template).render(version=__version__, **values)
