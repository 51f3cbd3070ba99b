"""Finding a C compiler and running it."""

import errno
import importlib.util
import os
import platform
import shlex
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sparseauto.errors import CompilerError
from sparseauto.machine import system

_NATIVE = "-march=native" if platform.machine().lower() in ("x86_64", "amd64", "i686") else "-mcpu=native"
FLAGS = f"-std=gnu11 -O2 {_NATIVE} -ffp-contract=fast -fno-math-errno -fwrapv -fPIC -pipe"

# These give wrong answers for NaN and infinity, so they are dropped from $CC.
_FAST_MATH = {
    "-Ofast",
    "-fassociative-math",
    "-ffast-math",
    "-ffinite-math-only",
    "-ffp-model=fast",
    "-funsafe-math-optimizations",
}
_INSTALL = "install GCC or Clang, or run `pip install 'sparseauto[cc]'`"


@dataclass(frozen=True, slots=True)
class Compiler:
    command: tuple[str, ...]

    def __str__(self) -> str:
        return shlex.join(self.command)

    @property
    def identity(self) -> str:
        """Changes when the compiler is replaced or upgraded. Asking for its version would start a process."""
        programs = [os.path.realpath(path) for path in map(shutil.which, self.command) if path]
        stamps = [(path, os.path.getsize(path), os.path.getmtime(path)) for path in programs]
        return repr((stamps, self.command[1:]))

    def build(self, units: Sequence[str], folder: Path) -> bytes:
        """Return the shared library of these C files, made in `folder`. A full disk raises OSError."""
        library, log = folder / "kernel.so", folder / "log"
        inputs = [folder / f"kernel{number}.c" for number in range(len(units))]
        for path, unit in zip(inputs, units, strict=True):
            path.write_text(unit, encoding="utf-8")
        environment = {**os.environ, "LC_ALL": "C", "TMPDIR": str(folder)}
        # Zig would otherwise keep a cache of its own, without bound, in a home that may be read-only.
        environment["ZIG_GLOBAL_CACHE_DIR"] = environment["ZIG_LOCAL_CACHE_DIR"] = str(folder)
        command, status = [*self.command, *self._flags()], 0
        if len(inputs) > 1:
            jobs = [[*command, "-c", str(path), "-o", str(path.with_suffix(".o"))] for path in inputs]
            status, inputs = _run(jobs, environment, log), [path.with_suffix(".o") for path in inputs]
        link = [*command, "-shared", *map(str, inputs), "-o", str(library), *self._link_flags()]
        status = status or _run([link], environment, log)
        if status == 0 and library.exists():
            return library.read_bytes()
        output = log.read_text(errors="replace").strip()
        for full in (errno.ENOSPC, errno.EDQUOT):
            if os.strerror(full) in output:
                raise OSError(full, os.strerror(full))
        if not shutil.disk_usage(folder).free:  # Not even the complaint could be written.
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        raise CompilerError(
            f"the C compiler `{self}` made no library (exit status {status}): "
            f"set CC to one that works, or {_INSTALL}\n{output[:2000]}".strip()
        )

    def _flags(self) -> list[str]:
        """Our flags, less the optimisation level and the target where $CC has its own."""
        flags = FLAGS.split()
        for ours, theirs in (("-O2", ("-O",)), (_NATIVE, ("-march=", "-mcpu="))):
            if any(word.startswith(theirs) for word in self.command):
                flags.remove(ours)
        return flags

    def _link_flags(self) -> list[str]:
        if not any(Path(word).name in ("zig", "ziglang") for word in self.command):
            return ["-lm"]
        # Zig takes seconds to build a C library, and the process already has one.
        return ["-nostdlib", *(["-Wl,-undefined,dynamic_lookup"] if sys.platform == "darwin" else [])]


# The compilers that failed on a source which another one could build.
broken: set[Compiler] = set()


def find_compilers() -> list[Compiler]:
    """Return the compilers to try, in order: $CC alone if it is set, else the system's, then `ziglang`'s."""
    if setting := os.environ.get("CC", "").strip():
        return [_named_compiler(setting)]
    found: dict[str, Compiler] = {}
    for program in filter(None, map(shutil.which, ("cc", "gcc", "clang"))):
        found.setdefault(os.path.realpath(program), Compiler((program,)))
    package = importlib.util.find_spec("ziglang")
    if package and package.origin and (zig := shutil.which(Path(package.origin).with_name("zig"))):
        found["zig"] = Compiler((str(zig), "cc"))
    if not found:
        raise CompilerError(f"no C compiler was found: {_INSTALL}")
    return sorted(found.values(), key=broken.__contains__)


def find_compiler() -> Compiler:
    """Return the compiler that is tried first."""
    return find_compilers()[0]


def _named_compiler(setting: str) -> Compiler:
    try:
        name, *words = shlex.split(setting)
    except ValueError as error:
        raise CompilerError(
            f"CC={setting!r} cannot be read as a command ({error}): correct or unset it"
        ) from None
    program = shutil.which(name)
    if program is None:
        raise CompilerError(
            f"the C compiler CC={setting!r} was not found: correct or unset CC, or {_INSTALL}"
        )
    return Compiler((program, *(word for word in words if word not in _FAST_MATH)))


def _run(commands: Sequence[list[str]], environment: dict[str, str], log: Path) -> int:
    try:
        return system.run_together(commands, environment, log)
    except system.StartError as error:
        raise CompilerError(f"the C compiler {error}: set CC to another") from None
