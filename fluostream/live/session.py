"""The main thread of `fluostream live`: it shows the dashboard and keeps the daemons running."""

import logging
from queue import SimpleQueue
from threading import Thread

from acquisition.dashboard.board import Board
from acquisition.dashboard.displays import Mode
from acquisition.dashboard.messages import Event
from acquisition.dashboard.monitor import run_monitor
from fluostream import terminal
from fluostream.live.daemons import Daemons
from fluostream.live.watcher import Watcher
from reconstruction.core.errors import FluostreamError


class _EventHandler(logging.Handler):
    """A log handler that queues events for the dashboard, whose screen a print would tear."""

    def __init__(self) -> None:
        super().__init__()
        self.events: SimpleQueue[Event] = SimpleQueue()

    def emit(self, record: logging.LogRecord) -> None:
        level = record.levelname.lower()
        self.events.put(Event(time=record.created, level=level, text=record.getMessage()))


def run_session(daemons: Daemons, watcher: Watcher | None, mode: Mode) -> None:
    """Return on a signal to stop."""
    stop, log = terminal.stop_on_signals(), _EventHandler()
    logging.getLogger("fluostream").handlers[:] = [log]
    # It would tell the user to start a compressor that is ours to start, and whose state is shown.
    logging.getLogger("fluostream.sender").disabled = True
    if watcher:
        (watching := Thread(target=watcher.run, daemon=True)).start()

    def done(board: Board) -> bool:
        if stop.is_set():
            return True
        try:
            daemons.restart_ended()
        except FluostreamError as error:
            if not watcher:
                raise
            watcher.daemon_failure = error
        if watcher:
            if not watching.is_alive():
                raise FluostreamError("The watching of the folder has failed. Start again.")
            board.activity, board.own_alarms = watcher.activity, watcher.alarms
        while not log.events.empty():
            board.add_event(log.events.get())
        return False

    run_monitor(daemons.remote, daemons.remote, mode, done)
