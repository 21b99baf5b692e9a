"""The service's life, from taking the store to the signal that stops it."""

import logging
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pydantic import ValidationError

from trueup.errors import InputError, TrueupError
from trueup.service.feeds import Service
from trueup.service.logs import log_as_json
from trueup.settings.file import Settings, load_settings, store_folder
from trueup.store import Store

log = logging.getLogger("trueup.service")


def serve_until_stopped(
    store: str | None,
    *,
    host: str | None,
    port: int | None,
    prefect: bool,
    ready: Callable[[dict[str, str]], None],
) -> None:
    """Serve a store. `ready` is told where everything is, as soon as the feeds listen."""
    if os.name != "posix":
        raise TrueupError("trueup serve needs Linux or macOS. On Windows, use WSL or a container.")
    folder = store_folder(store).resolve()
    settings = _listening_at(load_settings(folder), host, port)
    log_as_json()
    signals = _catch_signals()
    Store(folder).close()  # so that nothing is written into a folder that cannot be a store
    with _sole_use(folder), ExitStack() as around_feeds:
        service = Service(folder, settings)
        service.start()
        try:
            places = {"store": str(folder), **service.describe()}
            if prefect:
                from trueup.service.orchestration import Orchestration

                orchestration = around_feeds.enter_context(Orchestration(folder, service))
                places |= orchestration.describe()
            else:
                places["prefect"] = "not used, so nothing runs on a schedule"
            ready(places)
            log.info("Serving.", extra={"places": places, "pid": os.getpid()})
            while service.running and not signals:
                time.sleep(0.1)
            if not signals:
                raise TrueupError("The correcting loop ended by itself. The log above says why.")
            log.info("Stopping.", extra={"signal": signal.Signals(signals[0]).name})
        finally:
            service.stop()
    log.info("Stopped.")


def _listening_at(settings: Settings, host: str | None, port: int | None) -> Settings:
    """The settings with the command's address, which passes the same checks as the file's."""
    given = {name: value for name, value in (("host", host), ("port", port)) if value is not None}
    written = {name: getattr(settings.http, name) for name in settings.http.model_fields_set}
    try:
        http = type(settings.http).model_validate(written | given)
    except ValidationError as error:
        options = " ".join(f"--{name} {value}" for name, value in given.items())
        cause = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InputError(f"{options} cannot be used: {cause}") from None
    return settings.model_copy(update={"http": http})


def _catch_signals() -> list[int]:
    """A list that gets the first signal to stop. A second one ends the process at once."""
    caught: list[int] = []

    def catch(number: int, frame: object) -> None:
        caught.append(number)
        signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, catch)
    return caught


@contextmanager
def _sole_use(folder: Path) -> Iterator[None]:
    """Hold the store's service lock, which the system releases however the process ends."""
    import fcntl

    (folder / "service").mkdir(exist_ok=True)
    with (folder / "service" / "lock").open("ab+", buffering=0) as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.seek(0)
            owner = lock.read().decode(errors="replace") or "unknown"
            raise InputError(
                f"{folder} is being served already, by process {owner}. Stop that one, "
                "or give another --store."
            ) from None
        lock.truncate(0)
        with suppress(OSError):  # on a full disk the service still starts, and waits for room
            lock.write(str(os.getpid()).encode())
        yield
