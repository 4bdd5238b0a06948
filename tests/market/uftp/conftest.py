import socket
from threading import Thread

import pytest

from flexops.core.retrying import repeating
from flexops.deploy.inbox import log
from flexops.site.file import load_site


@pytest.fixture(scope="module")
def dso():
    from tests.market.uftp.dso import DSO_KEY, OUR_PUBLIC, Dso

    def endpoint(*_):
        return service.inbox

    service = Dso("dso.test", DSO_KEY, lambda *_: OUR_PUBLIC, endpoint, host="127.0.0.1", port=0)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        service.url = f"http://127.0.0.1:{listener.getsockname()[1]}/shapeshifter/api/v3/message"
        (thread := Thread(target=service.server.run, args=([listener],))).start()
        yield service
        service.server.should_exit = True
        thread.join()


@pytest.fixture(scope="module")
def served(dso, tmp_path_factory):
    """One inbox for a module's tests, each of which gives it a site and a store."""
    from flexops.market.uftp.inbox import PATH, Inbox

    inbox = Inbox(lambda: dso.sites(), tmp_path_factory.mktemp("out"), lambda: dso.now, print)
    dso.sites = list
    with inbox.hosted("127.0.0.1", 0) as url, repeating(inbox.deliver, 0.01, log, "inbox"):
        yield inbox, url + PATH


@pytest.fixture
def day(dso, served, tmp_path, monkeypatch):
    """A test fails if it leaves a broken rule in `dso.faults`."""
    from tests.market.uftp.dso import OUR_KEY, Trade

    monkeypatch.setenv("FLEXOPS_UFTP_KEY", OUR_KEY)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    made = Trade(tmp_path, dso)
    made.site()
    object.__setattr__(served[0], "out", made.out)
    dso.reset()
    dso.inbox, dso.sites = served[1], lambda: [load_site(made.folder)]
    yield made
    dso.sites = list
    assert dso.faults == []
