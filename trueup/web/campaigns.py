"""POST /campaigns: fitted, gated and published as `trueup calibrate` does."""

import logging
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field
from starlette.concurrency import run_in_threadpool

from trueup.feeds.loop import Loop
from trueup.jobs import calibrate
from trueup.jobs.calibrate import Calibrated, Campaign
from trueup.jobs.input_files import read_options
from trueup.settings.file import Settings, load_settings
from trueup.settings.fit_options import FIT_OPTIONS
from trueup.web.answers import document
from trueup.web.uploads import FILE_BODIES, FILE_OPTIONS, FileQuery, Upload, with_options

log = logging.getLogger("trueup")


class CampaignQuery(with_options(FileQuery, FIT_OPTIONS)):  # type: ignore[misc]
    """How to read, fit and publish a campaign."""

    valid_from: str | None = Field(None, description="When the calibrations take effect.")
    replaces: list[str] = Field([], description="A calibration to take the place of.")
    dry_run: bool = Field(False, description="Fit, but publish nothing.")


def fit_upload(upload: Upload, query: CampaignQuery, store: Path) -> tuple[Calibrated, Campaign]:
    """Read, fit, gate and publish, under trueup.toml as it is now."""
    settings, file_options = load_settings(store), query.chosen(FILE_OPTIONS)
    options = read_options(file_options, settings)
    source, raw = upload.read(options, settings)
    calibrate.refuse_empty(upload.name, raw)
    campaign = calibrate.validated(upload.name, source, raw, options)
    how = file_options, query.chosen(FIT_OPTIONS), query.valid_from, query.dry_run
    plan = calibrate.Calibrate([], store, *how, replaces=query.replaces).plan(campaigns=[campaign])
    summary = plan.merge([calibrate.calibrate_share(plan)])
    fitted = len(summary.calibrations)
    log.info("%s: %d fitted, %d rows set aside", upload.name, fitted, summary.quarantined)
    return summary, campaign


def routes(loop: Loop, settings: Settings) -> APIRouter:
    router = APIRouter()

    @router.post("/campaigns", openapi_extra={"requestBody": {"content": FILE_BODIES}})
    async def post_campaign(request: Request, query: Annotated[CampaignQuery, Query()]) -> Response:
        """Fit each channel. 202 if a gate held one; 422 if one could not be fitted."""
        upload = await Upload.of(request, query.name)
        async with request.app.state.fitting:
            summary, _ = await run_in_threadpool(fit_upload, upload, query, loop.store.path)
        if summary.failed:
            return document({"error": " ".join(map(str, summary.failed)), **summary.json()}, 422)
        held = any(each.status == "held" for each in summary.calibrations)
        return document(summary.json(), 202 if held else 200)

    return router
