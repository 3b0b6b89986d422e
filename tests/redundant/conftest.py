import socket

import numpy as np
import pytest


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def network_calls(monkeypatch):
    """Every attempt to look up or reach a host, none of which gets out of the process."""
    calls = []

    def refuse(*arguments, **_):
        calls.append(arguments)
        raise OSError("this test has no network")

    for name in ("getaddrinfo", "gethostbyname", "create_connection"):
        monkeypatch.setattr(socket, name, refuse)
    for name in ("connect", "connect_ex"):
        monkeypatch.setattr(socket.socket, name, refuse)
    return calls
