"""HTML pages from templates: autoescaped, and allowed to load nothing."""

from datetime import datetime
from typing import Any
from urllib.parse import urlencode

from fastapi import Request
from fastapi.responses import HTMLResponse
from jinja2 import ChoiceLoader, Environment, PackageLoader

POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'; "
    "base-uri 'none'; frame-ancestors 'none'"
)


def link(path: str, **parameters: Any) -> str:
    """An address on this site. Parameters that are None or empty are left out."""
    query = urlencode({k: v for k, v in parameters.items() if v not in (None, "")})
    return f"{path}?{query}" if query else path


def when(time: datetime | str | None) -> str:
    """A time in UTC, to the second."""
    if time is None:
        return "–"
    moment = datetime.fromisoformat(time) if isinstance(time, str) else time
    return f"{moment:%Y-%m-%d %H:%M:%S}"


_TEMPLATES = Environment(
    loader=ChoiceLoader([PackageLoader("trueup.web"), PackageLoader("trueup.reports")]),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals["link"] = link
_TEMPLATES.filters |= {"when": when, "thousands": "{:,}".format}


def page(request: Request, name: str, /, status: int = 200, **context: Any) -> HTMLResponse:
    """The template `name` (such as "fleet.html"), filled with `context`."""
    template = _TEMPLATES.get_template(name if name.endswith(".html") else f"{name}.html")
    text = template.render({"request": request} | context)
    return HTMLResponse(text, status, {"Content-Security-Policy": POLICY})
