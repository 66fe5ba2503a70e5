"""Listen to the daemons and keep a display up to date. Nothing is ever sent to them."""

import time
from collections.abc import Callable

import zmq

from acquisition.dashboard.board import Board
from acquisition.dashboard.displays import Mode, display
from acquisition.protocol import wire
from acquisition.protocol.network import Network, Port, Remote, pending
from reconstruction.core.errors import FluostreamError

_REFRESH_SECONDS = 0.15


def run_monitor(
    compressor: Remote, reconstructor: Remote, mode: Mode, done: Callable[[Board], bool]
) -> Board:
    """Show the pipeline until `done` says so."""
    board, poller = Board(), zmq.Poller()
    places = {Port.COMPRESSOR_STATUS: compressor, Port.RECONSTRUCTOR_STATUS: reconstructor}
    with Network(compressor, reconstructor) as network:
        for port, remote in places.items():
            options: dict[str, int | bytes] = {"subscribe": b"", "maxmsgsize": 1 << 22}
            poller.register(
                network.connect(zmq.SUB, remote, port, rcvhwm=64, **options), zmq.POLLIN
            )
        with display(board, mode) as show:
            shown = 0.0
            while not done(board):
                for socket, _ in poller.poll(50):
                    for _, message in pending(socket):
                        try:
                            board.receive(message, time.monotonic())
                        except wire.NewerVersion as error:
                            raise FluostreamError(f"A daemon's {error}.") from None
                if (now := time.monotonic()) - shown >= _REFRESH_SECONDS:
                    board.tick(shown := now)
                    show()
            show()
    return board
