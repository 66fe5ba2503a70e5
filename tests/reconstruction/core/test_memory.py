import pytest

from reconstruction import FluostreamError
from reconstruction.core import memory
from reconstruction.core.cgroups import cgroup_room

V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory"
V2 = "42 32 0:39 {} /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw"


def host(root, own, mount, files):
    everything = {"proc/self/cgroup": own, "proc/self/mountinfo": mount}
    everything |= {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in everything.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


def test_a_limit_on_the_job_binds_its_steps(tmp_path):
    files = {
        "slurm/job/step/memory.max": "max",
        "slurm/job/memory.max": 1000,
        "slurm/job/memory.current": 900,
        "slurm/job/memory.stat": "anon 300\nactive_file 100\ninactive_file 500",
        "slurm/memory.max": 5000,
        "slurm/other/memory.max": 10,
    }
    assert cgroup_room(50, host(tmp_path, "0::/slurm/job/step", V2.format("/"), files)) == 700


def test_version_1(tmp_path):
    files = {
        "memory/slurm/job/step/memory.limit_in_bytes": 2**63 - 4096,
        "memory/slurm/job/memory.limit_in_bytes": 1000,
        "memory/slurm/job/memory.usage_in_bytes": 900,
        "memory/slurm/job/memory.stat": "total_active_file 0\ntotal_inactive_file 500",
    }
    own = "5:cpu,cpuacct:/elsewhere\n4:memory:/slurm/job/step\n0::/"
    assert cgroup_room(50, host(tmp_path, own, V1.format("/"), files)) == 600


def test_a_container_sees_its_group_as_the_top(tmp_path):
    files = {"memory/memory.limit_in_bytes": 1000}
    root = host(tmp_path, "4:memory:/docker/a", V1.format("/docker/a"), files)
    assert cgroup_room(50, root) == 950


def test_a_host_without_groups(tmp_path):
    assert cgroup_room(50, tmp_path) == float("inf")


def test_the_error_names_the_limit_that_binds(monkeypatch):
    monkeypatch.setattr(memory, "cgroup_room", lambda used: 1e8)
    with pytest.raises(FluostreamError, match="0.10 GB is available under the limit of this job"):
        memory.Memory().require(2e8, "a step", "Do less.")
    with pytest.raises(FluostreamError, match=r"a step needs about 0.20 GB.*memory_gb. Do less"):
        memory.Memory(1e6).require(2e8, "a step", "Do less.")
