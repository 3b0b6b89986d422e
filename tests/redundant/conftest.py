import socket

import numpy as np
import pytest
from redundant.radio_files import made_once

from fringecal.cli import main
from fringecal.files.radio.offline import offline_pyuvdata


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


@pytest.fixture
def pyuvdata(network_calls):
    """For the tests' own reading and writing. No such test may reach for the network."""
    pytest.importorskip("pyuvdata")
    with offline_pyuvdata() as module:
        yield module
    assert not network_calls


@pytest.fixture
def uv(pyuvdata):
    return made_once(pyuvdata).copy()


@pytest.fixture
def run(tmp_path, pyuvdata):
    def command(uv, *options, status=0, out="g.calh5"):
        uv.write_uvh5(tmp_path / "vis.uvh5", clobber=True, run_check=False, check_autos=False)
        words = [tmp_path / "vis.uvh5", "--out", tmp_path / out, *options]
        assert main(["redundant", *map(str, words)]) == status
        return pyuvdata.UVCal.from_file(tmp_path / out) if status < 2 else None

    return command
