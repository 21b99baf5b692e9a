"""All that a user's program can depend on, a line each.

`python -m tests.released.surface > tests/released/surface.txt` records it. At a release, copy that
file to surface-VERSION.txt, and list the copy in test_surface.py.
"""

import inspect
import tempfile
import threading
from dataclasses import fields
from importlib import import_module

import trueup
from tests.commands import campaign, every_command
from trueup.feeds.loop import Loop
from trueup.methods import METHODS, option_names
from trueup.readers import ReadOptions
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.service.feeds import with_feeds
from trueup.settings.file import Settings
from trueup.settings.template import section_of
from trueup.store.means import MEANS_ARROW
from trueup.web.app import create_app

FLOWS = (
    "backup",
    "calibrate",
    "compact",
    "compare",
    "correct",
    "recalibrate",
    "reprocess",
    "verify",
)
# The classes' other members serve trueup's own jobs, and may change.
MEMBERS = {
    "Calibration": """correct predict budget covariance_of plot summary to_json from_json
        with_validity id instrument_id quantity unit reference_unit method model direction
        formula params std_errors covariance sigma dof n_points range covariates valid_from valid_to
        drift details diagnostics warnings members""",
    "Comparison": """reference instruments estimator reference_unit verdicts estimates errors tests
        joint_tests biased data warnings notices calibration summary""",
    "Store": """read batches changes aggregate covariance quarantined status calibrations
        calibration campaign held standing approve revoke import_calibrations pending reprocess
        retract add_standard standards standard withdraw_standard certificate impact
        flag place statements withdraw explain log check_channel events event event_at head
        conditions retire verify last_verification
        close""",
}
NOT_FOR_USERS = ("step", "fan_out")


def call(name, function):
    """The function, and each argument with its position if it has one, and its default."""
    yield f"{name}()"
    parameters = inspect.signature(function).parameters.values()
    parameters = [p for p in parameters if p.name not in NOT_FOR_USERS]
    for position, p in enumerate(parameters, 1):
        place = f"{position}: " if p.kind is p.POSITIONAL_OR_KEYWORD else ""
        stars = "**" if p.kind is p.VAR_KEYWORD else ""
        plain = isinstance(p.default, str | int | float | None)
        default = "" if p.default is p.empty else f"={p.default!r}" if plain else "=..."
        yield f"{name}({place}{stars}{p.name}{default})"


def python(store):
    rows = campaign()
    made = (store, trueup.fit(rows), trueup.compare(rows[["reference", "reading"]], ratio=1))
    instances = {type(each): each for each in made}
    for name in trueup.__all__:
        each, name = getattr(trueup, name), f"trueup.{name}"
        if not inspect.isclass(each):
            yield from call(name, each)
        elif issubclass(each, Exception):
            yield from (f"{name} is a {base.__name__}" for base in each.__bases__)
        else:
            yield from members(name, instances[each])
    yield from call("trueup.Store", trueup.Store)
    yield from (f"trueup.read_table({each.name}=)" for each in fields(ReadOptions))
    for method in METHODS:
        yield f"method {method}"
        yield from (f"method {method} {option}=" for option in option_names(method))
    for job in FLOWS:
        flow = getattr(import_module(f"trueup.flows.{job}"), job)
        yield from call(f"trueup.flows.{job}.{job}", flow.fn)


def members(name, instance):
    for member in MEMBERS[type(instance).__name__].split():
        if inspect.ismethod(found := getattr(instance, member)):
            yield from call(f"{name}.{member}", found)
        else:
            yield f"{name}.{member}"


def commands():
    for name, command in every_command().items():
        yield f"command {name}"
        for position, each in enumerate(command.params, 1):
            needed = " (required)" if each.required else ""
            if each.param_type_name == "argument":
                yield f"command {name} argument {position}: {each.metavar}{needed}"
            else:
                spellings = each.opts + each.secondary_opts
                yield from (f"command {name} {spelling}{needed}" for spelling in spellings)


def routes(store):
    settings = Settings()
    web = create_app(Loop(store, settings), settings, None, threading.Event())
    yield from (f"route {each.path}" for each in pages(web.routes))
    for path, methods in web.openapi()["paths"].items():
        for method, route in methods.items():
            yield f"route {method.upper()} {path}"
            for each in route.get("parameters", ()):
                yield f"route {method.upper()} {path} {each['name']}="


def pages(routes):
    for each in routes:
        if inner := getattr(each, "original_router", None):
            yield from pages(inner.routes)
        elif not each.include_in_schema:
            yield each


def settings(section, prefix="setting "):
    for name, field in section.model_fields.items():
        yield prefix + name
        if inner := section_of(field.annotation):
            yield from settings(inner, f"{prefix}{name}.")


def columns():
    for table, schema in (("corrected", CORRECTED_ARROW), ("means", MEANS_ARROW)):
        yield from (f"column {table}.{each.name}: {each.type}" for each in schema)


def surface():
    with tempfile.TemporaryDirectory() as folder, trueup.Store(folder) as store:
        of_store = {*python(store), *routes(store)}
    return sorted({*of_store, *commands(), *settings(with_feeds()), *columns()})


if __name__ == "__main__":
    print("\n".join(surface()))
