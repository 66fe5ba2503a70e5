"""The branches for other platforms, forced."""

import errno
import stat
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from reconstruction import FluostreamError
from reconstruction.core import atomic


def pretend(monkeypatch, platform):
    monkeypatch.setattr(atomic, "sys", SimpleNamespace(platform=platform), raising=False)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot open a folder")
@pytest.mark.parametrize("supported", [True, False])
def test_on_macos_the_file_and_its_name_reach_the_drive(tmp_path, monkeypatch, supported):
    path, flushes = tmp_path / "result.h5", []

    def control(descriptor, command):
        if not supported:
            raise OSError(errno.ENOTSUP, "Operation not supported")
        flushes.append((command, path.exists()))

    pretend(monkeypatch, "darwin")
    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(F_FULLFSYNC="full", fcntl=control))
    monkeypatch.setattr(atomic.os, "fsync", lambda _: flushes.append(("plain", path.exists())))
    atomic.write_atomically(path, b"image")
    kind = "full" if supported else "plain"
    assert flushes == [(kind, False), (kind, True)]


def test_on_windows_an_open_file_is_waited_for_and_then_named(tmp_path, monkeypatch):
    path, refusals, replace = tmp_path / "model.hdf5", [1, 2], Path.replace

    def in_use(draft, target):
        if refusals and refusals.pop():
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(draft, target)

    pretend(monkeypatch, "win32")
    monkeypatch.setattr(Path, "replace", in_use)
    atomic.write_atomically(path, b"old")
    refusals += [1] * 100
    monkeypatch.setattr(atomic, "_REPLACE_SECONDS", 0)
    with pytest.raises(FluostreamError, match="another program has it open"):
        atomic.write_atomically(path, b"new")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems flush a folder otherwise")
def test_a_share_that_cannot_sync_a_folder_takes_files_but_a_failing_disk_does_not(
    tmp_path, monkeypatch
):
    codes = [errno.EIO, errno.EINVAL]

    def sync(descriptor):
        if stat.S_ISDIR(atomic.os.fstat(descriptor).st_mode):
            raise OSError(codes.pop(), "Refused")

    monkeypatch.setattr(atomic.os, "fsync", sync)
    atomic.write_atomically(tmp_path / "a", b"image")
    assert (tmp_path / "a").read_bytes() == b"image"
    with pytest.raises(FluostreamError, match="Cannot write"):
        atomic.write_atomically(tmp_path / "a", b"image")


def test_a_folder_that_cannot_be_written_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def refuse(path, *_):
        tries.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(Path, "open", refuse)
    with pytest.raises(FluostreamError, match="Access is denied"):
        atomic.check_writable(tmp_path / "a")
    assert len(tries) == 1
