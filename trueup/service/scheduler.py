"""The process that serves a store's deployments: ``FOLDER NAME ZONE JOB=WHEN...``."""

import asyncio
import sys
from datetime import UTC, datetime, timedelta
from importlib import import_module

from prefect import get_client
from prefect.client.schemas.filters import FlowFilter, FlowRunFilter
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.runner import Runner
from prefect.schedules import Cron, Interval, Schedule
from prefect.types.entrypoint import EntrypointType

from trueup.service.supervisor import close_abandoned
from trueup.settings.sections import parse_schedule

# A run that finds the last one still going is dropped: the next does the same work.
_ONE_AT_A_TIME = ConcurrencyLimitConfig(
    limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
)
# Fixed, so that a service restarted often still reaches the end of a long interval.
_ANCHOR = datetime(2020, 1, 1, tzinfo=UTC)


def _schedules(job: str, text: str, zone: str) -> list[Schedule]:
    parameters = {"if_enabled": True} if job == "reprocess" else {}
    if (when := parse_schedule(text)) is None:
        return []
    if isinstance(when, timedelta):
        return [Interval(when, anchor_date=_ANCHOR, parameters=parameters)]
    return [Cron(f"{when.minute} {when.hour} * * *", timezone=zone, parameters=parameters)]


def main(folder: str, name: str, zone: str, *jobs: str) -> None:
    runner = Runner(name=name, query_seconds=5, prefetch_seconds=5)
    for job, when in (each.split("=") for each in jobs):
        flow = getattr(import_module(f"trueup.flows.{job}"), job)
        deployment = flow.to_deployment(
            name,
            schedules=_schedules(job, when, zone),
            parameters={"store": folder},
            concurrency_limit=_ONE_AT_A_TIME,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        own = {"deployment_id": {"any_": [runner.add_deployment(deployment)]}}
        with get_client(sync_client=True) as client:  # a killed run would keep the one slot
            close_abandoned(client, FlowRunFilter.model_validate(own), FlowFilter())
    print("The deployments are served.")
    asyncio.run(runner.start())


if __name__ == "__main__":
    main(*sys.argv[1:])
