"""``trueup serve``."""

from typing import Annotated, Any

import typer

from trueup.cli.console import say
from trueup.cli.options import AsJson, StoreFolder, option


def serve(
    host: Annotated[
        str | None, option("--host", "ADDRESS", "Where HTTP listens. Default: as in trueup.toml.")
    ] = None,
    port: Annotated[int | None, option("--port", "NUMBER", "The HTTP port.")] = None,
    no_prefect: Annotated[
        bool,
        typer.Option("--no-prefect", "--direct", help="Only the feeds: no schedules, no events."),
    ] = False,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Correct readings as they arrive, and recalibrate on a schedule.

    Uses the configured Prefect server, or starts a local one. Prints where everything is, then
    logs JSON lines on stderr until Ctrl-C or SIGTERM.

    \b
    Examples:
      trueup serve
      trueup serve --no-prefect --port 8080
    """
    import json
    import sys

    from trueup.service.serving import serve_until_stopped

    def show(places: dict[str, Any]) -> None:
        if as_json:
            print(json.dumps(places))  # one line, as its reader cannot wait for the end
        else:
            for name, place in places.items():
                say(f"{name:<12} {place}")
            say("Ready. Ctrl-C stops it.")
        sys.stdout.flush()

    serve_until_stopped(store, host=host, port=port, prefect=not no_prefect, ready=show)
