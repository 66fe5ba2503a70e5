"""The compressor's durable state: one SQLite database in its state folder."""

import shutil
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from reconstruction.core.atomic import flush_folder
from reconstruction.core.errors import FluostreamError
from reconstruction.store.frames import intact

FORMAT_VERSION = 1
REMEMBERED_SCANS = 10_000
_TABLES = ("open", "outbox", "closed", "damaged")
_SCHEMA = "".join(
    f"CREATE TABLE IF NOT EXISTS {table} (scan BLOB PRIMARY KEY, message BLOB NOT NULL);"
    for table in _TABLES
)
_DURABLE = "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"

# For each table and scan, the new message, or None to delete it.
Changes = Mapping[tuple[str, bytes], bytes | None]


class _Stamp(NamedTuple):
    """What shows that a file was changed or replaced."""

    inode: int
    size: int
    modified: int


class Checkpoint:
    """Tables of checksummed messages by scan id.

    "open" has the scans that may still grow, "outbox" those whose result is not yet on disk,
    and "closed" the last ACK of each ended scan, so that its late frames stay out. "damaged" keeps
    the entries that could not be used. `salvaged` tells that the file itself was found damaged.
    """

    def __init__(self, folder: Path | None) -> None:
        """With None the state is in memory only."""
        self.place = folder / "state.sqlite" if folder else ":memory:"
        self._files = [Path(self.place), Path(f"{self.place}-wal")] if folder else []
        self._stamps: list[_Stamp | None] = []
        self._broken = self._connected = False
        with self._explained():
            if folder:
                folder.mkdir(parents=True, exist_ok=True)
            self._connect()
            self.salvaged = not self._passes_check()
            if self.salvaged:
                self._stamps = self._look()
                self.renew()
            else:
                self._prepare()

    def close(self) -> None:
        self._connected = False
        self.database.close()

    @property
    def disturbed(self) -> bool:
        """Whether the files are no longer as this process left them, so that `renew` is due.

        SQLite would go on writing to a file that was deleted, and call that durable.
        """
        return self._broken or self._look() != self._stamps

    def scans(self, table: str) -> list[bytes]:
        """The ids in a table, oldest first."""
        with self._explained():
            rows = self.database.execute(f"SELECT scan FROM {table} ORDER BY rowid").fetchall()
        return [scan for (scan,) in rows if isinstance(scan, bytes)]

    def read(self, table: str, scan: bytes) -> bytes | None:
        """None too if the file cannot be read, which leaves it `disturbed`."""
        query = f"SELECT CAST(message AS BLOB) FROM {table} WHERE scan = ?"
        try:
            row = self.database.execute(query, (scan,)).fetchone()
        except sqlite3.Error:
            self._broken = True
            return None
        return None if row is None else row[0]

    def commit(self, changes: Changes) -> None:
        """All of the changes reach the disk, or none."""
        try:
            with self._explained(), self.database:
                self._write(changes)
        finally:
            before, self._stamps = self._stamps, self._look()
            if _inodes(before) != _inodes(self._stamps):
                self._broken, self._stamps = True, before
        if self._broken:
            raise FluostreamError(f"The checkpoint {self.place} was removed while it was written.")

    def renew(self) -> None:
        """Write a new file with all that can still be read of the old one."""
        path, log = self._files
        draft = path.with_suffix(".new")
        self._broken = True
        with self._explained():
            if self._connected:
                found, ours = _inodes(self._look())[0], _inodes(self._stamps)[0]
                if found not in (None, ours):
                    raise FluostreamError(
                        f"Another file has taken the place of the checkpoint {path}. Move it "
                        "away, and this compressor writes its own again."
                    )
                path.parent.mkdir(parents=True, exist_ok=True)
                self._copy_to(draft)
                self.close()
            if draft.exists():
                with suppress(OSError):
                    shutil.copyfile(path, path.with_suffix(".damaged"))
                log.unlink(missing_ok=True)
                draft.replace(path)
                flush_folder(path.parent)
            self._connect()
            self._prepare()
        self._broken = False

    def _connect(self) -> None:
        self.database = sqlite3.connect(self.place, timeout=1)
        # The exclusive lock keeps a second compressor out, and dies with the process.
        self.database.execute("PRAGMA locking_mode = EXCLUSIVE")
        self.database.executescript(f"PRAGMA journal_mode = WAL; {_DURABLE}")
        (found,) = self.database.execute("PRAGMA user_version").fetchone()
        if found > FORMAT_VERSION:
            self.close()
            raise FluostreamError(
                f"{self.place} has format version {found}; this fluostream reads up to version "
                f"{FORMAT_VERSION}. Upgrade fluostream."
            )
        self._connected = True

    def _passes_check(self) -> bool:
        # Without its list of tables nothing can be salvaged, so that failure is left to rise.
        self.database.execute("SELECT count(*) FROM sqlite_master").fetchone()
        try:
            return bool(self.database.execute("PRAGMA quick_check").fetchone()[0] == "ok")
        except sqlite3.DatabaseError:
            return False

    def _prepare(self) -> None:
        try:
            self.database.executescript(f"{_SCHEMA} PRAGMA user_version = {FORMAT_VERSION};")
        finally:
            self._stamps = self._look()

    def _write(self, changes: Changes) -> None:
        for (table, scan), message in changes.items():
            if message is None:
                self.database.execute(f"DELETE FROM {table} WHERE scan = ?", (scan,))
            else:
                self.database.execute(f"REPLACE INTO {table} VALUES (?, ?)", (scan, message))
        self.database.execute(
            "DELETE FROM closed WHERE rowid <= (SELECT max(rowid) FROM closed) - ?",
            (REMEMBERED_SCANS,),
        )

    def _copy_to(self, draft: Path) -> None:
        for path in (draft, Path(f"{draft}-journal")):
            path.unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as copy:
            copy.executescript(_DURABLE + _SCHEMA)
            with copy:
                for table in _TABLES:
                    copy.executemany(f"REPLACE INTO {table} VALUES (?, ?)", self._salvage(table))

    def _salvage(self, table: str) -> Iterator[tuple[bytes, bytes]]:
        """Row by row, and found by two ways, so that a bad page costs only what is on it."""
        rows: dict[int, bytes] = {}
        for way in ("", "NOT INDEXED"):
            with suppress(sqlite3.DatabaseError):
                rows.update(self.database.execute(f"SELECT rowid, scan FROM {table} {way}"))
        query = f"SELECT CAST(message AS BLOB) FROM {table} WHERE rowid = ?"
        for row, scan in sorted(rows.items()):
            try:
                found = self.database.execute(query, (row,)).fetchone()
            except sqlite3.DatabaseError:
                found = None
            # An empty entry is reported as damaged, with the id of the scan that was lost.
            yield scan or b"", found[0] if found and found[0] else b""

    def _look(self) -> list[_Stamp | None]:
        return [_stamp(path) for path in self._files]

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
                f"Cannot write the checkpoint ({error}): {self.place}. Free some space, or give "
                "another --state."
            ) from None
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            self._broken = True
            raise FluostreamError(
                f"The checkpoint {self.place} is damaged ({error}). It is left as it is. Move its "
                "folder aside to start afresh; the scans in it must then be sent again."
            ) from None


def _stamp(path: Path) -> _Stamp | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return _Stamp(status.st_ino, status.st_size, status.st_mtime_ns)


def _inodes(stamps: list[_Stamp | None]) -> list[int | None]:
    return [stamp.inode if stamp else None for stamp in stamps]


class BufferedCheckpoint:
    """A checkpoint together with the changes that are not yet in it."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint
        self.changes: dict[tuple[str, bytes], bytes | None] = {}

    def read(self, table: str, scan: bytes) -> bytes | None:
        """The entry, unless there is none or it is damaged."""
        if (table, scan) in self.changes:
            return self.changes[table, scan]
        message = self.checkpoint.read(table, scan)
        return message if message and intact(message) else None

    def write(self, table: str, scan: bytes, message: bytes | None) -> None:
        self.changes[table, scan] = message

    def set_aside(self, table: str, scan: bytes) -> None:
        """Keep a damaged entry out of the way. Its scan may then be sent again."""
        self.write("damaged", scan, self.checkpoint.read(table, scan) or b"")
        self.write(table, scan, None)
        self.write("closed", scan, None)

    def commit(self) -> None:
        if self.changes:
            self.checkpoint.commit(self.changes)
            self.changes.clear()
