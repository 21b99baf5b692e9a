"""POST /campaigns: fitted, gated and published as `trueup calibrate` does."""

from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field
from starlette.concurrency import run_in_threadpool

from trueup.errors import InputError
from trueup.feeds.loop import Loop
from trueup.readers import Source
from trueup.schemas.checked import Checked
from trueup.settings.file import Settings, load_settings
from trueup.tasks import calibrate
from trueup.tasks.runner import DIRECT, Runner, Summary
from trueup.times import parse_time
from trueup.web.answers import document
from trueup.web.uploads import FILE_BODIES, FileQuery, Upload

FIT_OPTIONS = ("method", "model", "direction", "valid_for")


class CampaignQuery(FileQuery):
    """How to read and fit a campaign. Other fit options come from trueup.toml."""

    reference: str | None = Field(None, description="The column of reference values.")
    method: str | None = Field(None, description="The estimator.")
    model: str | None = Field(None, description="The function, such as line or poly:2.")
    direction: str | None = Field(None, description="classical or inverse.")
    valid_from: str | None = Field(None, description="When the calibrations take effect.")
    valid_for: str | None = Field(None, description="How long they hold, such as 90d.")
    dry_run: bool = Field(False, description="Fit, but publish nothing.")


def fit_upload(
    upload: Upload, query: CampaignQuery, store: Path, current: Settings, runner: Runner = DIRECT
) -> tuple[Summary, Source, Checked]:
    """Read, fit, gate and publish. `current` is trueup.toml as it is now, for the gates' sake."""
    options, start = query.options(current), None
    if query.valid_from is not None:
        start = parse_time(query.valid_from, "valid_from", options.timezone)
    source, raw = upload.read(options, current)
    if not len(raw):
        raise InputError(f"{upload.name} has no rows. Add rows of reference and reading.")
    campaign = calibrate.validate(raw, upload.name, options)
    campaign.notices[:0] = source.notices
    chosen = query.model_dump(include=set(FIT_OPTIONS))
    job = calibrate.Job(store, current, options.timezone, runner, chosen, start, query.dry_run)
    summary = calibrate.empty_summary(store, runner) | {"dry_run": query.dry_run}
    job.run(upload.name, source, campaign, summary)
    return summary, source, campaign


def routes(loop: Loop, settings: Settings) -> APIRouter:
    router, folder = APIRouter(), loop.store.path

    def fit(upload: Upload, query: CampaignQuery) -> Summary:
        return fit_upload(upload, query, folder, load_settings(folder))[0]

    @router.post("/campaigns", openapi_extra={"requestBody": {"content": FILE_BODIES}})
    async def post_campaign(request: Request, query: Annotated[CampaignQuery, Query()]) -> Response:
        """Fit each channel. 202 if a gate held one; 422 if one could not be fitted."""
        upload = await Upload.of(request, query.name)
        async with request.app.state.fitting:
            summary = await run_in_threadpool(fit, upload, query)
        if summary["failed"]:
            causes = " ".join(map(calibrate.describe_failure, summary["failed"]))
            return document({"error": causes, **summary}, 422)
        held = any(each["status"] == "held" for each in summary["calibrations"])
        return document(summary, 202 if held else 200)

    return router
