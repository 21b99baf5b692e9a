import re

import pytest

from trueup.web import drafts, login

TOKEN = "a-token-for-these-tests"
HTML = {"Accept": "text/html"}


def preview(http, text, **fields):
    fields = {"instrument": "co-1", **fields}
    return http.post("/ui/upload", files={"file": ("c.csv", text)}, data=fields)


def key_of(page):
    return re.search(r'name="draft" value="(\w+)"', page.text)[1]


def publish(http, page):
    return http.post("/ui/publish", data={"draft": key_of(page)})


def test_a_preview_publishes_nothing_and_its_choices_are_the_ones_published(serve, campaign):
    http = serve()
    first = preview(http, campaign + "5,oops\n")
    assert "is set aside" in first.text
    changed = {"draft": key_of(first), "instrument": "co-2", "direction": "inverse"}
    second = http.post("/ui/upload", data=changed)
    assert not http.loop.store.calibrations()
    assert "<b>published" in publish(http, second).text
    assert "already published" in publish(http, second).text
    (stored,) = http.loop.store.calibrations()
    assert (stored.instrument_id, stored.direction) == ("co-2", "inverse")


@pytest.mark.parametrize(
    ("text", "fields", "says"),
    [
        ("", {}, "missing or empty"),
        ("a,b\n1,2\n", {}, "there is no column"),
        (None, {"timezone": "Mars/Olympus"}, "Mars/Olympus"),
        (None, {"model": "poly:9"}, "Not fitted"),
    ],
)
def test_a_bad_upload_says_why_and_keeps_the_choices(serve, campaign, text, fields, says):
    page = preview(serve(), campaign if text is None else text, **fields)
    assert page.status_code == 422
    assert says in re.search(r'role="alert">([^<]*)', page.text)[1]
    assert 'value="co-1"' in page.text
    assert "/ui/publish" not in page.text


def test_drafts_are_bounded_and_a_stale_one_is_not_published(serve, campaign, monkeypatch):
    monkeypatch.setattr(drafts, "MOST_DRAFTS", 2)
    http = serve()
    folder = http.loop.store.path
    pages = [preview(http, campaign, instrument=name) for name in "abc"]
    assert len(list((folder / "drafts").iterdir())) == 2
    assert "no longer kept" in publish(http, pages[0]).text
    (folder / "drafts" / f"{key_of(pages[1])}.draft").write_text("cut short")
    assert "no longer kept" in publish(http, pages[1]).text
    (folder / "trueup.toml").write_text('timezone = "Europe/Paris"\n[http]\nport = 0\n')
    assert "has changed since" in publish(http, pages[2]).text
    monkeypatch.setattr(drafts, "LIFETIME", -1)
    assert "no longer kept" in publish(http, pages[2]).text
    assert not http.loop.store.calibrations()


def test_approving_and_revoking_need_a_reason_which_the_ledger_keeps(serve, campaign):
    http = serve("[[channel]]\n[channel.gates]\nmin_points = 9\n")
    page = preview(http, campaign)
    assert "will hold" in page.text
    address = re.search(r"/ui/calibration/\w+", publish(http, page).text)[0]
    store, id = http.loop.store, address.rpartition("/")[2]
    for decision, before, after in [
        ("approve", "held", "published"),
        ("revoke", "published", "revoked"),
    ]:
        assert http.post(address, data={"decision": decision, "reason": " "}).status_code == 422
        assert store.standing(id).state == before
        http.post(address, data={"decision": decision, "reason": f"Cause to {decision}"})
        assert f'id="state">{after}' in http.get(address).text
        assert f"Cause to {decision}" in str(list(store.events()))
    assert "which is final" in http.post(address, data={"decision": "approve", "reason": "x"}).text
    assert "<svg" in http.get(f"{address}/report").text
    assert http.get("/ui/calibration/ffffffff").status_code == 404


def test_a_login_is_a_cookie_that_is_not_the_token_and_works_only_from_here(
    serve, campaign, monkeypatch
):
    monkeypatch.setenv("TRUEUP_HTTP_TOKEN", TOKEN)
    http = serve()
    assert http.get("/ui/upload", headers=HTML).headers["location"].startswith("/ui/login?")
    assert http.post("/ui/login", data={"token": "wrong"}).status_code == 403
    assert http.post("/ui/login", data={"token": "x" * 20_000}).status_code == 413
    assert not http.cookies
    answer = http.post("/ui/login", data={"token": TOKEN, "next": "//127.0.0.1/"})
    cookie = answer.headers["set-cookie"]
    assert answer.headers["location"] == "/"
    assert {"HttpOnly", "SameSite=strict"} <= set(cookie.split("; "))
    assert TOKEN not in cookie
    assert http.get("/ui/upload").status_code == 200
    assert preview(http, campaign).status_code == 401  # no origin is stated
    http.headers["Origin"] = "http://127.0.0.1"  # another port, so the same site for a cookie
    assert preview(http, campaign).status_code == 403
    http.headers["Origin"] = http.feed.url
    assert preview(http, campaign).status_code == 200
    assert http.post("/campaigns", content=campaign).status_code == 401
    http.post("/ui/logout")
    assert http.get("/ui/upload", headers={"Cookie": cookie.split(";")[0]}).status_code == 401
    monkeypatch.setattr(login, "LIFETIME", -1)
    old = http.post("/ui/login", data={"token": TOKEN}).headers["set-cookie"]
    assert http.get("/ui/upload", headers={"Cookie": old.split(";")[0]}).status_code == 401


def test_the_preview_of_a_campaign_with_no_times_says_what_publishing_does(serve, campaign):
    http = serve()

    def preview_and_publish(text):
        preview = http.post("/ui/upload", files={"file": ("c.csv", text)}).text
        key = re.search(r'name="draft" value="(\w+)"', preview)[1]
        return preview, http.post("/ui/publish", data={"draft": key}).text

    assert "no start date" in preview_and_publish(campaign)[0]
    preview, result = preview_and_publish(campaign.replace("8.99", "9.05"))
    assert "<dd>the moment of publication" in preview
    assert "from the moment of publication" in result
    preview, result = preview_and_publish(campaign)
    assert "already published" in preview
    assert all("stays in force" in page for page in (preview, result))


def test_a_standard_is_named_by_form_or_query_and_its_withdrawal_shows(serve, campaign):
    http = serve()
    store = http.loop.store
    store.add_standard("bath", 0.1, reason="4711")
    stale = preview(http, campaign, standard="bath")
    store.add_standard("bath", 0.2, reason="4712")
    assert "has changed since" in publish(http, stale).text
    fresh = preview(http, campaign, standard="bath")
    assert "bath, u = 0.2" in fresh.text
    publish(http, fresh)
    assert (
        http.post("/campaigns?instrument=co-2&standard=bath", content=campaign).status_code == 200
    )
    assert "no standard" in http.post("/campaigns?standard=gas", content=campaign).text

    store.withdraw_standard("bath", "It <leaked>")
    listed = http.get("/calibrations").json()["calibrations"]
    assert ["It <leaked>" in each["doubt"]["cause"] for each in listed] == [True, True]
    channel = "/ui/channel?instrument=co-1&quantity=value"
    for path in ("/", channel, f"/ui/calibration/{listed[0]['id']}", "/ui/ledger"):
        assert "It &lt;leaked&gt;" in http.get(path, headers=HTML).text
    assert 'trueup_calibrations{state="in_doubt"} 2' in http.get("/metrics").text
