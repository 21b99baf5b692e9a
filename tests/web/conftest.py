import threading
from contextlib import ExitStack

import httpx
import pytest

from trueup.feeds.loop import Loop
from trueup.settings.file import load_settings
from trueup.store import Store
from trueup.web.feed import HttpFeed


@pytest.fixture
def serve(tmp_path):
    """Starts a real server on a free loopback port, and gives a client with `.loop` and `.feed`."""

    def start(toml=""):
        folder = tmp_path / "store"
        store = stack.enter_context(Store(folder, timeout=0.2))
        (folder / "trueup.toml").write_text(f"[http]\nport = 0\n{toml}")
        settings = load_settings(folder)
        loop = Loop(store, settings)
        feed = loop.feeds["http"] = HttpFeed(loop, settings)
        feed.start()
        stack.callback(feed.close)
        thread = threading.Thread(target=loop.run)
        thread.start()
        stack.callback(thread.join)
        stack.callback(loop.stop)
        client = httpx.Client(base_url=feed.url, trust_env=False, timeout=30, verify=False)
        client.loop, client.feed = loop, feed
        return stack.enter_context(client)

    with ExitStack() as stack:
        yield start


@pytest.fixture
def campaign():
    """reading = 1 + 2 reference, with residuals that leave the least-squares line just there."""
    return "reference,reading\n0,1.01\n1,2.98\n2,5\n3,7.02\n4,8.99\n"
