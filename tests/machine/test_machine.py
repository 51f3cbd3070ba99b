import os
import platform
import resource

import pytest

from sparseauto.machine import (
    Machine,
    available_memory,
    cpu_signature,
    default_threads,
    host,
    resources,
    system,
)

CACHES = "sys/devices/system/cpu/cpu0/cache"


@pytest.fixture
def pretend(tmp_path, monkeypatch):
    """Stand in for a 64-core machine whose /proc and /sys hold only the given files."""

    def forget():
        for function in (host, cpu_signature, resources._core_quotas, resources._memory):
            function.cache_clear()

    def write(files, architecture="x86_64"):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(platform, "machine", lambda: architecture)
        forget()

    monkeypatch.setattr(system, "ROOT", tmp_path)
    monkeypatch.setattr(system, "sysctl", lambda name: b"")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    yield write
    forget()


def test_the_real_host_is_plausible():
    assert host().vector_bytes in (16, 32, 64)
    assert 4096 <= host().l1 <= host().l2 <= host().l3 < available_memory()


@pytest.mark.parametrize(
    ("architecture", "line", "expected"),
    [
        ("x86_64", "flags\t: sse2", (16, 16)),
        ("x86_64", "flags\t: sse2 avx avx2", (32, 16)),
        ("x86_64", "flags\t: avx2 avx512f", (64, 32)),
        ("aarch64", "Features\t: fp asimd sve", (16, 32)),
        ("riscv64", "", (16, 16)),
    ],
)
def test_vectors(pretend, architecture, line, expected):
    pretend({"proc/cpuinfo": line}, architecture)
    assert host() == Machine(*expected, 32 << 10, 512 << 10, 8 << 20)


def test_linux_caches(pretend):
    levels = [(1, "Data", "48K"), (1, "Instruction", "32K"), (2, "Unified", "2048K"), (3, "Unified", "96M")]
    for index, values in enumerate(levels):
        names = [f"{CACHES}/index{index}/{name}" for name in ("level", "type", "size")]
        pretend(dict(zip(names, values, strict=True)))
    assert host() == Machine(16, 16, 48 << 10, 2 << 20, 96 << 20)


def test_macos(pretend, monkeypatch):
    sizes = {"hw.l1dcachesize": 64 << 10, "hw.l2cachesize": 4 << 20}
    values = {name: size.to_bytes(8, "little") for name, size in sizes.items()}
    values["machdep.cpu.brand_string"] = b"Apple M2\0"
    monkeypatch.setattr(system, "sysctl", lambda name: values.get(name, b""))
    pretend({}, "arm64")
    assert host() == Machine(16, 32, 64 << 10, 4 << 20, 4 << 20)
    assert cpu_signature() == "arm64 Apple M2"


def test_the_signature_follows_the_features_not_the_clock(pretend):
    def signature(megahertz, flags):
        pretend({"proc/cpuinfo": f"model\t: 17\ncpu MHz\t: {megahertz}\nflags\t: {flags}"})
        return cpu_signature()

    assert signature(1, "avx fma") == signature(2, "fma avx") != signature(1, "avx")


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("3:cpu,cpuacct:/x", {"cpu,cpuacct/cpu.cfs_quota_us": 400, "cpu,cpuacct/cpu.cfs_period_us": 100}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, 64),
    ],
)
def test_container_quotas(pretend, groups, files, expected):
    pretend({"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()})
    assert default_threads() == expected


@pytest.mark.parametrize(
    ("group", "mount", "folder"),
    [
        ("4:cpuacct,cpu:/", "/ /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpuacct,cpu", None),
        ("4:cpu:/docker/a/b", "/docker/a /limits ro shared:7 - cgroup none rw,cpu", "limits/b"),
        ("4:cpu:/elsewhere", "/docker/a /limits ro - cgroup none rw,cpu", "limits"),
        ("0::/a:b", "/ /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw", "sys/fs/cgroup/unified/a:b"),
        ("0::/../..", r"/ /my\040groups rw - cgroup2 cgroup2 rw", "my groups"),
    ],
)
def test_cgroups_are_found_where_they_are_mounted(pretend, group, mount, folder):
    folder = folder or mount.split()[1][1:]
    others = "1 0 0:1 / / rw - ext4 /dev/sda rw\n2 1 0:2 / /cpuset rw - cgroup cgroup rw,cpuset\nbroken"
    limits = {"cpu.max": "3 1"} if "cgroup2" in mount else {"cpu.cfs_quota_us": 3, "cpu.cfs_period_us": 1}
    pretend({"proc/self/cgroup": group, "proc/self/mountinfo": f"{others}\n30 25 0:26 {mount}"})
    pretend({f"{folder}/{name}": text for name, text in limits.items()} | {"cpuset/cpu.max": "1 1"})
    assert default_threads() == 3


@pytest.mark.parametrize(
    ("setting", "expected"),
    [("3", 3), (" 100 ", 100), ("4,2", 4), ("", 64), ("0", 64), ("-2", 64), ("x", 64)],
)
def test_omp_num_threads(pretend, monkeypatch, setting, expected):
    pretend({})
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert default_threads() == expected


@pytest.mark.parametrize(
    ("groups", "file"), [("0::/a/b", "a/memory.max"), ("5:memory:/a", "memory/a/memory.limit_in_bytes")]
)
def test_memory_limits(pretend, monkeypatch, groups, file):
    pretend({"proc/self/cgroup": groups, f"sys/fs/cgroup/{file}": 5000, "sys/fs/cgroup/memory.max": "max"})
    assert available_memory() == 5000
    monkeypatch.setattr(resource, "getrlimit", lambda _: (3000, -1))
    assert available_memory() == 3000
