import pytest

import popjax as pj
from popjax.engine import cgroups
from popjax.engine.devices import usable_cores


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Lays out the files that Linux would show."""
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text.replace("TOP", str(tmp_path)) + "\n")

    return lay_out


def test_version_2_heeds_the_tightest_group_above_the_process(system):
    system(
        {
            "cgroup": "0::/slurm/job/step",
            "mountinfo": "30 1 0:26 / TOP/v2 rw shared:4 - cgroup2 cgroup2 rw",
            "v2/slurm/job/step/memory.max": "max",
            "v2/slurm/job/step/cpu.max": "max 100000",
            "v2/slurm/job/memory.max": "1000",
            "v2/slurm/job/memory.current": "700",
            "v2/slurm/job/memory.stat": "anon 200\nactive_file 100\ninactive_file 400",
            "v2/slurm/job/cpu.max": "50000 100000",
            "v2/slurm/memory.max": "5000",
            "v2/slurm/other/memory.max": "10",
        }
    )
    assert (cgroups.memory_left(), usable_cores()) == (800, 1)
    with pytest.raises(pj.PopjaxError, match=r"800.0 bytes is available"):
        pj.simulate(pj.models.Ricker(), 1000)


def test_version_1_inside_a_container(system):
    system(
        {
            "cgroup": "4:memory:/docker/a1/task\n3:cpu,cpuacct:/docker/a1\n2:cpuset:/\n0::/",
            "mountinfo": "31 1 0:27 /docker/a1 TOP/memory rw - cgroup cgroup rw,memory\n"
            "32 1 0:28 /docker/a1 TOP/c\\040pu rw - cgroup cgroup rw,cpu,cpuacct",
            "memory/memory.limit_in_bytes": "9223372036854771712",
            "memory/task/memory.limit_in_bytes": "2000",
            "memory/task/memory.usage_in_bytes": "900",
            "memory/task/memory.stat": "total_inactive_file 400",
            "c pu/cpu.cfs_quota_us": "250000",
            "c pu/cpu.cfs_period_us": "100000",
        }
    )
    assert (cgroups.memory_left(), cgroups.cpu_quota()) == (1500, 3)


def test_a_system_without_groups_has_no_limits(system):
    assert (cgroups.memory_left(), cgroups.cpu_quota()) == (None, None)
