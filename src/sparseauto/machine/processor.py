"""The processor's instruction set and caches."""

import platform
import sys
from dataclasses import dataclass
from functools import cache

from sparseauto.machine import system

# The lines of /proc/cpuinfo that decide what a compiler takes "native" to mean.
_IDENTITY = ("vendor_id", "cpu family", "model", "CPU implementer", "CPU part", "cpu", "isa")
_FEATURES = ("flags", "Features", "features")
_MACOS_FEATURES = ("features", "leaf7_features", "extfeatures")
_MACOS_CACHES = {1: "hw.l1dcachesize", 2: "hw.l2cachesize", 3: "hw.l3cachesize"}


@dataclass(frozen=True, slots=True)
class Machine:
    """Sizes are in bytes. `l1` and `l2` belong to one core, `l3` is shared by all."""

    vector_bytes: int
    registers: int
    l1: int
    l2: int
    l3: int


@cache
def host() -> Machine:
    """Return the machine that this process runs on."""
    features = cpu_signature().split()
    if "avx512f" in features:
        vector_bytes, registers = 64, 32
    elif "avx2" in features or "avx" in features:
        vector_bytes, registers = 32, 16
    else:
        vector_bytes, registers = 16, 32 if features[0] in ("aarch64", "arm64", "ppc64le") else 16
    caches = _caches()
    l1 = caches.get(1) or 32 << 10
    l2 = caches.get(2) or 512 << 10
    # Where a second level is reported but no third, the second is the last.
    l3 = caches.get(3) or caches.get(2) or 8 << 20
    return Machine(vector_bytes, registers, l1, l2, max(l2, l3))


@cache
def cpu_signature() -> str:
    """Architecture, model and features: equal only for processors that can run each other's native code."""
    fields = _first_processor()
    model = [fields[name] for name in _IDENTITY if name in fields]
    features = " ".join(fields.get(name, "") for name in _FEATURES)
    if not fields:
        model = [_sysctl_text("machdep.cpu.brand_string") or platform.node()]
        features = " ".join(_sysctl_text(f"machdep.cpu.{name}") for name in _MACOS_FEATURES)
    return " ".join([platform.machine().lower() or "unknown", *model, *sorted(features.lower().split())])


def _first_processor() -> dict[str, str]:
    lines = system.read("proc/cpuinfo").partition("\n\n")[0].splitlines()
    return {name.strip(): value.strip() for name, _, value in (line.partition(":") for line in lines)}


def _sysctl_text(name: str) -> str:
    return system.sysctl(name).rstrip(b"\0").decode(errors="replace")


def _caches() -> dict[int, int]:
    """Return the size of the data cache at each level."""
    sizes = {
        level: int.from_bytes(system.sysctl(name), sys.byteorder) for level, name in _MACOS_CACHES.items()
    }
    for index in range(6):
        folder = f"sys/devices/system/cpu/cpu0/cache/index{index}"
        if system.read(f"{folder}/type") in ("Data", "Unified"):
            sizes[system.number(system.read(f"{folder}/level"))] = system.number(
                system.read(f"{folder}/size")
            )
    return sizes
