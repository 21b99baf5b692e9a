import io

import numpy as np
import pandas as pd
import pytest
from lxml import html

NAME = "<img src=x onerror=alert(1)>"


def shown(http, path, status=200, **params):
    answer = http.get(path, params=params or None)
    assert answer.status_code == status, answer.text
    tree = html.fromstring(answer.text)
    assert not tree.xpath("//img | //script")
    return tree


def text(tree):
    return " ".join(tree.find(".//main").text_content().split())


def test_empty_and_wrong_pages_say_what_to_do(serve):
    http = serve()
    assert "Upload a campaign" in text(shown(http, "/"))
    assert "Run trueup verify" in text(shown(http, "/ui/ledger"))
    assert "nothing to do" in text(shown(http, "/ui/quarantine"))
    assert NAME in text(shown(http, "/ui/channel", 404, instrument=NAME, quantity="q"))
    assert "soon" in text(shown(http, "/ui/channel", 422, instrument="a", quantity="q", end="soon"))
    assert "the last is 1" in text(shown(http, "/", 404, page=2))


def test_the_fleet_is_worst_first_searchable_and_paged(serve, campaign):
    http = serve()
    http.post("/campaigns?instrument=a-fine", content=campaign)
    http.post("/campaigns?instrument=z-late&valid_from=2020-01-01&valid_for=30d", content=campaign)
    rows = [{"instrument": f"n{n:03}", "time": "2025-03-01T00:00Z", "value": 1} for n in range(101)]
    http.post("/readings", json=rows)
    first = shown(http, "/")
    cells = [cell.text_content() for cell in first.xpath("//tbody/tr[1]/td")]
    assert cells[0].startswith("z-late/")
    assert cells[1:3] == ["overdue", http.get("/status").json()["overdue"][0]["due"][:10]]
    second = shown(http, first.xpath("//a[@rel='next']/@href")[0])
    assert second.xpath("//tbody//span/text()") == ["uncalibrated", "uncalibrated", "ok"]
    assert len(shown(http, "/", q="N01").xpath("//tbody/tr")) == 10
    assert "No channel matches" in text(shown(http, "/", q=NAME))


def test_a_thinned_plot_keeps_its_extremes_and_leads_to_their_explanations(serve, campaign):
    http, named = serve(), {"instrument": NAME}
    for start in ("2025-01-01", "2025-03-03"):
        http.post("/campaigns", params=named | {"valid_from": start}, content=campaign)
    readings = np.random.default_rng(0).uniform(4, 6, 5000)
    readings[[1234, 4321]] = 8, 2
    times = pd.date_range("2025-03-01", periods=5000, freq="min", tz="UTC")
    body = pd.DataFrame({"timestamp": times, "reading": readings}).to_csv(index=False)
    http.post("/readings", params=named, content=f"{body}{NAME},1\n")
    channel = shown(http, shown(http, "/").xpath("//tbody//a/@href")[0])
    points = channel.xpath("//figure[1]//a[contains(@class, 'reading')]")
    assert 400 < len(points) <= 480
    points.sort(key=lambda a: float(a.find("circle").get("cy")[:-1]))
    for point, expected in ((points[0], 3.5), (points[-1], 0.5)):
        story = shown(http, point.get("href"))
        assert float(story.get_element_by_id("corrected").text) == pytest.approx(expected)
        assert NAME in text(story)
    (change,) = channel.xpath("//figure[1]//line[@class='change']")
    assert "2025-03-03 00:00:00" in change.text_content()

    day = shown(http, channel.xpath("//a[.='Last day']/@href")[0])
    file = http.get(day.xpath("//a[.='Download CSV']/@href")[0])
    assert pd.read_csv(io.BytesIO(file.content))["reading"].tolist() == pytest.approx(
        readings[-1441:]
    )
    near = shown(http, "/ui/explain", 404, timestamp="2025-03-01T00:00:30Z", **named)
    assert "00:00:00" in text(shown(http, near.xpath("//li/a/@href")[0]))
    assert NAME in text(shown(http, "/ui/quarantine"))
    http.loop.store.verify()
    assert "verification passed" in text(shown(http, "/ui/ledger"))
    next((http.loop.store.path / "corrected").glob("*.parquet")).write_bytes(b"damaged")
    http.loop.store.verify()
    assert "verification failed" in text(shown(http, "/ui/ledger"))


@pytest.mark.parametrize("values", [[0], [-1.7e308, 1.7e308]])
def test_any_uncalibrated_readings_can_be_plotted(serve, values):
    http = serve()
    rows = [{"time": f"2025-03-0{n + 1}T00:00Z", "value": v} for n, v in enumerate(values)]
    http.post("/readings?instrument=a&quantity=q", json=rows)
    channel = shown(http, "/ui/channel", instrument="a", quantity="q")
    links = channel.xpath("//a[@class='reading']/@href")
    assert len(links) == len(values)
    assert "no value" in text(shown(http, links[0]))
    empty = shown(http, "/ui/channel", instrument="a", quantity="q", start="2026-01-01")
    assert "Choose a longer one" in text(empty)


def test_a_held_calibration_is_linked_from_the_fleet(serve, campaign):
    http = serve("[[channel]]\n[channel.gates]\nmin_points = 10\n")
    assert http.post("/campaigns?instrument=a", content=campaign).status_code == 202
    (held,) = http.get("/status").json()["held"]
    fleet = shown(http, "/", state="held")
    assert fleet.xpath("//tbody//a/@href")[1] == f"/ui/calibration/{held['id']}"
    assert "no readings yet" in text(shown(http, fleet.xpath("//tbody//a/@href")[0]))


def test_the_fleet_page_tells_of_a_feed_that_is_only_quarantined(serve):
    http = serve()
    http.post("/readings", json=[{NAME: 1}, {NAME: 2}])
    words = text(shown(http, "/"))
    assert "2 from http" in words
    assert NAME in words
    assert http.get("/status").json()["quarantine"]["rows"] == 2


def test_the_corrected_plot_is_in_the_references_unit(serve):
    http = serve()
    http.post("/campaigns", content="reference [ppb],reading [mV]\n0,1.01\n1,2.98\n2,5\n3,7.02\n")
    http.post("/readings", content="timestamp,reading [mV]\n2025-03-01T00:00Z,4\n")
    channel = shown(http, "/ui/channel", instrument="default", quantity="value")
    assert channel.xpath("//figcaption/text()") == ["Corrected value (ppb)", "Raw reading (mV)"]


def test_every_output_shows_the_same_conditions_and_a_dead_sensor_comes_first(serve, campaign):
    http = serve("[[channel]]\n[channel.gates]\nmin_points = 5\n")
    now = pd.Timestamp.now("UTC")
    for name, days in (("blip", 0), ("dead", 7), ("fine", 0), ("revoked", 0), (NAME, 7)):
        http.post("/campaigns", params={"instrument": name}, content=campaign)
        times = pd.date_range(end=now - pd.Timedelta(days=days), periods=600, freq="h")
        rows = pd.DataFrame({"timestamp": times, "reading": 5.0})
        if name == "blip":
            rows.loc[120, "reading"] = np.nan  # 20 days ago
        http.post("/readings", params={"instrument": name}, content=rows.to_csv(index=False))
    http.post("/campaigns?instrument=late&valid_from=2020-01-01&valid_for=30d", content=campaign)
    http.post("/campaigns?instrument=late", content=campaign.removesuffix("4,8.99\n"))
    store = http.loop.store
    (wrong,) = (each.id for each in store.calibrations() if each.instrument_id == "revoked")
    store.revoke(wrong, "Wrong gas")
    store.retire(NAME, NAME)
    store.place("dead", NAME, "2020-01-01T00:00Z")
    expected = {
        "dead": ["silent"],
        "late": ["overdue", "held"],
        "revoked": ["waiting for reprocess", "uncalibrated"],
        "blip": ["flagged"],
        "fine": [],
        NAME: [],
    }

    def listed(**params):
        rows = shown(http, "/", **params).xpath("//tbody/tr")
        return [(row[0].find("a").text[:-6], row.xpath(".//span/text()")) for row in rows]

    assert listed() == list((expected | {"fine": ["ok"], NAME: ["retired"]}).items())
    assert listed(state="held") == listed(state="overdue") == [("late", ["overdue", "held"])]
    assert {e.instrument_id: [c.name for c in e.conditions] for e in store.status()} == expected
    metrics = http.get("/metrics").text
    for channel in http.get("/status").json()["channels"]:
        name, own = channel["instrument_id"], channel["conditions"]
        assert [each["name"] for each in own] == expected[name]
        page = text(shown(http, "/ui/channel", instrument=name, quantity="value"))
        for each in own:
            assert f"{each['cause']} {each['remedy']}" in page
            assert f'trueup_channels{{condition="{each["name"].replace(" ", "_")}"}} 1.0' in metrics
    there = http.get("/status", params={"site": NAME}).json()
    assert ([each["site"] for each in there["channels"]], there["held"]) == ([NAME], [])
    assert http.get("/status?site=nowhere").status_code == 422
