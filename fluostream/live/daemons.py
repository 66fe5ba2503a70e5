"""Both daemons on one host, for one model at a time."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from acquisition.protocol.defaults import LOOPBACK
from acquisition.protocol.keys import public_key
from acquisition.protocol.network import Listening, Remote, check_keys, require_free
from fluostream.live.supervisor import Supervisor
from reconstruction.core.errors import FluostreamError

_LINGER_SECONDS = 5.0


class Daemons:
    """The compressor and the reconstruction daemon, whose options are `choices`.

    `remote` is where their clients on this host find them.
    """

    def __init__(self, where: Listening, choices: Mapping[str, object], logs: Path) -> None:
        check_keys(where)
        if where.key and where.allow:
            allowed = map(public_key, where.allow.glob("*.key"))
            if public_key(where.key) not in allowed:
                raise FluostreamError(
                    f"The daemons reach each other with {where.key}. Copy its .key file into "
                    f"{where.allow}."
                )
        _wait_until_free(where.port)
        host = LOOPBACK if where.address in ("0.0.0.0", "::", "*") else where.address
        self.remote = Remote(host, where.port, where.key, where.key)
        self._supervisor = Supervisor(logs, where.port)
        self._listening = _flags(
            bind=where.address, key=where.key, allow=where.allow, insecure=where.insecure
        )
        self._choices = _flags(host=host, server_key=where.key, **choices)
        self.restart_ended, self.stop = self._supervisor.restart_ended, self._supervisor.stop

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self, model: Path, out: Path, **compressing: object) -> None:
        model, start = model.absolute(), self._supervisor.start
        start("compress", model, *_flags(**compressing), *self._listening)
        start("reconstruct", model, *_flags(out=out), *self._choices, *self._listening)


def _flags(**options: object) -> list[str]:
    flags = []
    for name, given in options.items():
        for value in given if isinstance(given, list) else [given]:
            if value is not None and value is not False:
                flag = f"--{name.replace('_', '-')}"
                flags.append(flag if value is True else f"{flag}={value}")
    return flags


def _wait_until_free(port: int) -> None:
    """The daemons of a run that was killed just now need a moment to stop."""
    deadline = time.monotonic() + _LINGER_SECONDS
    while True:
        try:
            return require_free(port)
        except FluostreamError:
            if time.monotonic() > deadline:
                raise
        time.sleep(0.1)
