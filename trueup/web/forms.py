"""The pages that change the store: upload, preview and publish; approve and revoke."""

import hashlib
from typing import Annotated, Any

import pandas as pd
from fastapi import APIRouter, Form, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile
from starlette.exceptions import HTTPException

from trueup import models
from trueup.correction.trust import in_words
from trueup.errors import InputError, StoreError, TrueupError
from trueup.feeds.loop import Loop
from trueup.fitting.channel import DIRECTIONS
from trueup.methods import METHODS
from trueup.reports.notation import with_uncertainty
from trueup.settings.file import Settings, load_settings
from trueup.settings.gates import failures
from trueup.store import Published, Store
from trueup.summary import Json
from trueup.web.answers import POLICY, page
from trueup.web.campaigns import CampaignQuery, fit_upload
from trueup.web.drafts import Draft, Drafts
from trueup.web.uploads import Upload

#: The upload form's text fields, named as the parameters of POST /campaigns.
_FIELDS = (
    *("method", "model", "direction", "valid_for", "valid_from", "standard"),
    *("instrument", "quantity", "timezone", "reference", "reading"),
)
#: How many rows a preview shows, and how many channels it plots.
_ROWS, _PLOTS = 8, 4


def routes(loop: Loop, settings: Settings) -> APIRouter:
    router = APIRouter(include_in_schema=False)
    store, drafts = loop.store, Drafts(loop.store.path)

    def run(draft: Draft, dry_run: bool) -> Json:
        """Read and fit as POST /campaigns does, and give what the page shows."""
        upload, chosen = draft.upload, draft.choices
        lists = {n: [chosen[n]] for n in ("reading", "reference", "standard") if n in chosen}
        query = CampaignQuery.model_validate(dict(chosen, **lists, dry_run=dry_run))
        summary, campaign = fit_upload(upload, query, store.path)
        results, rows = [each.result for each in summary.calibrations], campaign.checked.rows
        plotted = results[:_PLOTS] if dry_run else []
        return {
            "file": upload.name,
            "summary": summary,
            "failed": list(map(str, summary.failed)),
            "results": list(map(_shown, results)),
            "plots": {each.calibration.id: _plots(each, rows) for each in plotted},
            "details": campaign.source.details,
            "used": len(rows),
            "rows": rows.head(_ROWS).dropna(axis="columns", how="all").to_dict("records"),
        }

    def preview(request: Request, upload: Upload, choices: dict[str, str]) -> Response:
        current = load_settings(store.path)
        draft = Draft(upload, choices, _fingerprint(current, store))
        seen = run(draft, dry_run=True)
        key = drafts.keep(draft)
        status = 200 if seen["results"] else 422
        return page(request, "preview.html", status, key=key, **seen, **_form(choices))

    def publish(request: Request, key: str) -> Response:
        draft, current = drafts.find(key), load_settings(store.path)
        if draft.settings != _fingerprint(current, store):
            raise InputError(
                "A standard or trueup.toml has changed since the preview, so nothing was "
                "published. Upload the file again to see how it fits now."
            )
        return page(request, "published.html", **run(draft, dry_run=False))

    @router.get("/ui/upload")
    def upload_form(request: Request, instrument: str = "", quantity: str = "") -> Response:
        choices = {"instrument": instrument, "quantity": quantity}
        return page(request, "upload.html", **_form(choices))

    @router.post("/ui/upload")
    async def post_upload(request: Request) -> Response:
        choices: dict[str, str] = {}
        try:
            async with request.form(max_files=1, max_fields=20, max_part_size=4096) as form:
                texts = {k: v.strip() for k, v in form.items() if isinstance(v, str)}
                choices = {name: texts[name] for name in _FIELDS if texts.get(name)}
                file, upload = form.get("file"), None
                if isinstance(file, UploadFile) and (content := await file.read()).strip():
                    name = (file.filename or "upload")[:255]
                    upload = Upload("".join(c if c.isprintable() else "?" for c in name), content)
            async with request.app.state.fitting:
                if upload is None and "draft" in texts:
                    upload = (await run_in_threadpool(drafts.find, texts["draft"])).upload
                if upload is None:
                    raise InputError("The file is missing or empty. Choose one with rows in it.")
                return await run_in_threadpool(preview, request, upload, choices)
        except (TrueupError, HTTPException) as error:
            return page(request, "upload.html", **_fault(error), **_form(choices))

    @router.post("/ui/publish")
    async def post_publish(request: Request, draft: Annotated[str, Form()] = "") -> Response:
        try:
            async with request.app.state.fitting:
                return await run_in_threadpool(publish, request, draft)
        except (TrueupError, HTTPException) as error:
            return page(request, "upload.html", **_fault(error), **_form({}))

    @router.get("/ui/calibration/{id}")
    def calibration_page(request: Request, id: str) -> Response:
        return show(request, id)

    def show(request: Request, id: str, **context: Any) -> Response:
        try:
            found = store.standing(id)
        except InputError as error:
            return page(request, "refused.html", 404, error=str(error))
        return page(request, "calibration.html", result=_shown(found), **context)

    @router.get("/ui/calibration/{id}/report")
    def report(request: Request, id: str) -> Response:
        from trueup.jobs.report import report_html  # matplotlib is slow to load

        try:
            text = report_html(store, id)
        except InputError as error:
            return page(request, "refused.html", 404, error=str(error))
        return HTMLResponse(text, headers={"Content-Security-Policy": POLICY})

    @router.post("/ui/calibration/{id}")
    def decide(
        request: Request,
        id: str,
        decision: Annotated[str, Form()] = "",
        reason: Annotated[str, Form()] = "",
    ) -> Response:
        try:
            if decision not in ("approve", "revoke"):
                raise InputError("Nothing was decided. Press Approve or Revoke.")
            if not reason.strip() or len(reason) > 2000:
                raise InputError("Give a reason, in up to 2,000 characters. The ledger keeps it.")
            decided = (store.approve if decision == "approve" else store.revoke)(id, reason)
        except TrueupError as error:
            return show(request, id, reason=reason, **_fault(error))
        return RedirectResponse(f"/ui/calibration/{decided.calibration.id}", 303)

    return router


def _form(choices: dict[str, str]) -> Json:
    """What the fields of the upload form need."""
    lists = {"methods": METHODS, "directions": DIRECTIONS, "models": [*models.NAMED, "poly:2"]}
    return {"choices": choices, **lists}


def _fault(error: Exception) -> Json:
    if isinstance(error, HTTPException):
        return {"status": error.status_code, "error": error.detail}
    return {"status": 503 if isinstance(error, StoreError) else 422, "error": str(error)}


def _fingerprint(settings: Settings, store: Store) -> str:
    return hashlib.sha256(repr((settings, store.standards())).encode()).hexdigest()


def _shown(result: Published) -> Json:
    """A calibration's summary, with its state and its parameters rounded."""
    summary = result.calibration.summary()
    errors = summary["std_errors"]
    return summary | {
        "state": result.state,
        "new": result.new,
        "replaces": result.replaces,
        "doubt": result.doubt,
        "trusted": in_words(summary["trust_range"] or {}),
        "against": result.calibration.standards or (),
        "from_publication": any(notice.kind == "start" for notice in result.notices),
        "failed_gates": failures(result.gates, result.calibration),
        "params": {k: with_uncertainty(v, errors[k] or 0) for k, v in summary["params"].items()},
    }


def _plots(result: Published, rows: pd.DataFrame) -> dict[str, str]:
    """The report's first two plots, which are the fit and its residuals."""
    from trueup.reports import curves, plots  # matplotlib is slow to load

    panels = plots.panels(result.calibration, curves.dots(result.calibration, rows))
    return {title: plots.svg(draw) for title, draw in list(panels.items())[:2]}
