import pytest
from playwright.sync_api import expect, sync_playwright

from tests.programs import require

TOKEN = "a-token-for-these-tests"
NAME = "<img src=x onerror=alert(1)>"
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]


@pytest.fixture
def page():
    program = require("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET)
        yield browser.new_page()
        browser.close()


def test_a_person_goes_from_login_to_a_readings_explanation(serve, page, campaign, monkeypatch):
    monkeypatch.setenv("TRUEUP_HTTP_TOKEN", TOKEN)
    http = serve()
    faults, addresses = [], []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: addresses.append(request.url))

    def arrives_at(path):
        page.wait_for_url(lambda url: url.startswith(http.feed.url + path))
        expect(page.locator("body")).to_contain_text(NAME)
        assert page.locator("img[onerror]").count() == 0

    page.goto(f"{http.feed.url}/ui/upload")
    page.get_by_label("Token").fill(TOKEN)
    page.keyboard.press("Enter")
    file = {"name": "campaign.csv", "mimeType": "text/csv", "buffer": campaign.encode()}
    page.get_by_label("Campaign file").set_input_files(file)
    assert page.evaluate("document.cookie") == ""
    page.locator("[name=instrument]").fill(NAME)
    page.get_by_role("button", name="Preview").click()
    arrives_at("/ui/upload")
    expect(page.locator("figure svg").first).to_be_visible()
    assert not http.loop.store.calibrations()

    page.get_by_role("button", name="Publish").click()
    arrives_at("/ui/publish")
    page.get_by_role("link", name=NAME).click()
    arrives_at("/ui/calibration/")
    expect(page.locator("#state")).to_have_text("published")

    rows = [
        {"instrument": NAME, "time": f"2026-03-14T0{hour}:00Z", "value": value}
        for hour, value in enumerate([3.0, 7.5, 5.0])
    ]
    answer = http.post("/readings", json=rows, headers={"Authorization": f"Bearer {TOKEN}"})
    assert answer.json()["corrected"] == 3

    page.get_by_role("link", name="Fleet").click()
    page.wait_for_url(f"{http.feed.url}/")
    arrives_at("/")
    page.get_by_role("link", name=NAME).first.click()
    arrives_at("/ui/channel")
    page.locator("a.reading").nth(1).click()
    arrives_at("/ui/explain")
    expect(page.locator("main")).to_contain_text("3.25")  # (7.5 - 1) / 2
    expect(page.locator("main")).to_contain_text(http.loop.store.calibrations()[0].id)
    page.get_by_role("button", name="Log out").click()
    expect(page.get_by_role("link", name="Log in")).to_be_visible()
    assert faults == []
    assert all(url.startswith((http.feed.url, "data:")) for url in addresses)
