"""The memory limits of Linux control groups, which containers and Slurm set."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath


@dataclass(frozen=True)
class _Files:
    """What a version of cgroups calls things. `prefix` marks statistics that include subgroups."""

    limit: str
    usage: str
    prefix: str


_VERSIONS = {
    "cgroup": _Files("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    "cgroup2": _Files("memory.max", "memory.current", ""),
}


def cgroup_room(own_use: int, root: Path = Path("/")) -> float:
    """The bytes left under the tightest limit of this process's group and the groups above it."""
    room = float("inf")
    for folder, files in _groups(root):
        # A group with no limit has no such file, or the word "max" in it.
        with suppress(OSError, ValueError):
            limit = int((folder / files.limit).read_text())
            room = min(room, limit - max(own_use, _held(folder, files)))
    return room


def _held(folder: Path, files: _Files) -> int:
    """What all processes of the group use, without cached files, which the kernel gives back."""
    try:
        usage = int((folder / files.usage).read_text())
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        cached = [counts[files.prefix + name] for name in ("active_file", "inactive_file")]
        return usage - sum(map(int, cached))
    except (OSError, ValueError, KeyError):
        return 0


def _groups(root: Path) -> Iterator[tuple[Path, _Files]]:
    own = {}
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for kind, mounted, mount_point in _mounts(root):
        group = own.get(kind, mounted)
        # A container sees only its own part of the tree.
        inner = group.relative_to(mounted) if group.is_relative_to(mounted) else PurePosixPath()
        for level in (inner, *inner.parents):
            yield root / mount_point.lstrip("/") / level, _VERSIONS[kind]


def _mounts(root: Path) -> list[tuple[str, PurePosixPath, str]]:
    """The version, the topmost group and the folder of each tree that may limit memory."""
    mounts = []
    for line in _lines(root / "proc/self/mountinfo"):
        place, _, system = (part.split() for part in line.partition(" - "))
        if system[0] == "cgroup2" or (system[0] == "cgroup" and "memory" in system[-1].split(",")):
            mounts.append((system[0], PurePosixPath(place[3]), place[4]))
    top = PurePosixPath("/")
    return mounts or [("cgroup2", top, "/sys/fs/cgroup"), ("cgroup", top, "/sys/fs/cgroup/memory")]


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").strip().split("\n") if path.exists() else []
    except OSError:
        return []
