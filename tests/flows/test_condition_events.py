"""Conditions as events on a real Prefect server."""

import pytest

from tests.service.test_serve import until
from tests.store.test_state import calibrate, load, record
from trueup.flows.events import announce_conditions
from trueup.flows.turns import recall
from trueup.settings.file import Settings
from trueup.store import Store, damage


@pytest.mark.slow
def test_a_condition_is_announced_once_when_it_begins_and_once_when_it_ends(workdir, request):
    calibrate()
    load(record())
    client = request.getfixturevalue("prefect_client")  # only now, so that no command is a flow
    with Store() as store:

        def look():
            """As a service that has just been started does."""
            state = store.state.now(Settings())
            return [
                e.event for e in announce_conditions(client, store.path, recall(store.path), state)
            ]

        assert (look(), look()) == (["channel.silent"], [])
        store.retire("a", "Sold")
        damage.note(store.storage.disk, "a.parquet", "is missing")
        assert (look(), look()) == (["channel.silent.ended", "store.damaged"], [])

    def received():
        own = {"filter": {"resource": {"labels": {"trueup.store": str(store.path)}}}}
        events = client.request("POST", "/events/filter", json=own).json()["events"]
        return len(events) == 3 and {each["event"]: each for each in events}

    silent = until(received)["trueup.channel.silent"]
    assert silent["resource"]["trueup.instrument_id"] == "a"
    assert "every 10 min" in silent["payload"]["cause"]
