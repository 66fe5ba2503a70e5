"""Keys and sockets."""

import asyncio
import subprocess
import sys

import pytest
import zmq

from acquisition import Publisher
from acquisition.protocol.network import Listening, Network, Port, Remote
from reconstruction import FluostreamError
from tests.acquisition.scanning import keys_for
from tests.pipeline import free_port


@pytest.fixture
def places(tmp_path):
    (_, secret, _, allowed), client = keys_for(tmp_path)
    port = free_port()
    return Listening("127.0.0.1", port, secret, allowed), Remote("127.0.0.1", port, **client)


def passes(places, message, **options):
    where, remote = places
    with Network() as server, Network() as client:
        inlet = server.listen(zmq.PULL, where, Port.PUSHED, **options)
        client.connect(zmq.PUSH, remote, Port.PUSHED).send(message)
        return inlet.poll(10_000) and inlet.recv() == message


def test_encryption_does_not_count_against_the_size_limit(places):
    assert passes(places, bytes(5000), maxmsgsize=5000)


def test_listed_clients_get_in_with_the_event_loop_of_windows(places, monkeypatch):
    def add_reader(*_):
        raise NotImplementedError

    monkeypatch.setattr(asyncio.SelectorEventLoop, "add_reader", add_reader)
    assert passes(places, b"frame")


@pytest.mark.parametrize("command", ["compress", "reconstruct", "monitor", "replay", "simulate"])
def test_no_command_takes_a_key_that_would_encrypt_nothing(fibres, daemons, command):
    arguments = {
        "compress": [fibres.model_path],
        "reconstruct": [fibres.model_path, "--out", "results"],
        "monitor": [],
        "replay": [fibres.model_path, "scan.npy"],
        "simulate": [fibres.config_path],
    }
    process = daemons.start(
        command, *arguments[command], "--key", keys_for(daemons.folder)[1]["key"]
    )
    assert process.wait(20) == 1
    assert "alone encrypts nothing" in daemons.log(process)


def test_nor_does_the_publisher(tmp_path):
    for name, key in keys_for(tmp_path)[1].items():
        with pytest.raises(FluostreamError, match="key"):
            Publisher(1, 1, port=free_port(), **{name: key})


@pytest.mark.processes
def test_an_instrument_and_the_compressor_do_not_load_scipy():
    modules = "acquisition.publisher.micromanager, acquisition.compressor.daemon"
    program = f"import sys, {modules}; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
