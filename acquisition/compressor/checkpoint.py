"""The compressor's durable state: one SQLite database in its state folder."""

import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from reconstruction.core.errors import FluostreamError

FORMAT_VERSION = 1
REMEMBERED_SCANS = 10_000
_SCHEMA = """
    CREATE TABLE IF NOT EXISTS open (scan BLOB PRIMARY KEY, message BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS outbox (scan BLOB PRIMARY KEY, message BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS closed (scan BLOB PRIMARY KEY, message BLOB NOT NULL);
"""

# For each table and scan, the new message, or None to delete it.
Changes = Mapping[tuple[str, bytes], bytes | None]


class Checkpoint:
    """Three tables of checksummed messages by scan id.

    "open" has the tallies that may still grow, "outbox" those whose result is not yet on disk,
    and "closed" the last ACK of each ended scan, so that its late frames stay out.
    """

    def __init__(self, folder: Path | None) -> None:
        """With None the state is in memory only."""
        self.place = folder / "state.sqlite" if folder else ":memory:"
        with self._explained():
            if folder:
                folder.mkdir(parents=True, exist_ok=True)
            self.database = sqlite3.connect(self.place, timeout=1)
            # The exclusive lock keeps a second compressor out, and dies with the process.
            for pragma in (
                "locking_mode = EXCLUSIVE",
                "journal_mode = WAL",
                "synchronous = FULL",
                "fullfsync = ON",
            ):
                self.database.execute(f"PRAGMA {pragma}")
            if (
                found := self.database.execute("PRAGMA user_version").fetchone()[0]
            ) > FORMAT_VERSION:
                self.close()
                raise FluostreamError(
                    f"{self.place} has format version {found}; this fluostream reads up to version "
                    f"{FORMAT_VERSION}. Upgrade fluostream."
                )
            if (verdict := self.database.execute("PRAGMA quick_check").fetchone()[0]) != "ok":
                raise self.damaged(verdict)
            self.database.executescript(f"{_SCHEMA} PRAGMA user_version = {FORMAT_VERSION};")

    def close(self) -> None:
        self.database.close()

    def scans(self, table: str) -> list[bytes]:
        """The ids in a table, oldest first."""
        with self._explained():
            return [
                row[0] for row in self.database.execute(f"SELECT scan FROM {table} ORDER BY rowid")
            ]

    def read(self, table: str, scan: bytes) -> bytes | None:
        with self._explained():
            row = self.database.execute(
                f"SELECT message FROM {table} WHERE scan = ?", (scan,)
            ).fetchone()
        return None if row is None else bytes(row[0])

    def commit(self, changes: Changes) -> None:
        """All of the changes reach the disk, or none."""
        with self._explained(), self.database:
            for (table, scan), message in changes.items():
                if message is None:
                    self.database.execute(f"DELETE FROM {table} WHERE scan = ?", (scan,))
                else:
                    self.database.execute(f"REPLACE INTO {table} VALUES (?, ?)", (scan, message))
            self.database.execute(
                "DELETE FROM closed WHERE rowid <= (SELECT max(rowid) FROM closed) - ?",
                (REMEMBERED_SCANS,),
            )

    def damaged(self, cause: object) -> FluostreamError:
        return FluostreamError(
            f"The checkpoint {self.place} is damaged ({cause}). It is left as it is. Move its "
            "folder aside to start afresh; the scans in it must then be sent again."
        )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.OperationalError, OSError) as error:
            if "locked" in str(error):
                raise FluostreamError(
                    f"Another compressor is using {self.place}. Stop it, or give another --state."
                ) from None
            raise FluostreamError(
                f"Cannot write the checkpoint {self.place}: {error}. Free some space, or give "
                "another --state."
            ) from None
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise self.damaged(error) from None


class Ledger:
    """A checkpoint together with the changes that are not yet in it."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint
        self.changes: dict[tuple[str, bytes], bytes | None] = {}

    def read(self, table: str, scan: bytes) -> bytes | None:
        if (table, scan) in self.changes:
            return self.changes[table, scan]
        return self.checkpoint.read(table, scan)

    def write(self, table: str, scan: bytes, message: bytes | None) -> None:
        self.changes[table, scan] = message

    def commit(self) -> None:
        if self.changes:
            self.checkpoint.commit(self.changes)
            self.changes.clear()
