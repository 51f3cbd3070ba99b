"""Open a file through its compression and archive, and replace one atomically."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import os
import re
import secrets
import shutil
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from sparseauto.errors import Error, FileAccessError, FileError, MissingFileError, OperandTypeError

StrPath = str | os.PathLike[str]

MAX_NESTING = 4
_MAX_MEMBERS = 10_000
_LONGEST_TAR_HEADER = 1 << 20
_ARCHIVED = (".mtx", ".ttx", ".tns", ".rb", ".mat")
_FAILED_DOWNLOADS = {
    rb"version https://git-lfs": "a Git LFS pointer, not the data; fetch that with `git lfs pull`",
    rb"<(!doctype html|html|head|body|!--|script|meta|title|h1)": (
        "an HTML page, not data; if a download failed, fetch it again from the link to the raw file"
    ),
    rb'<\?xml|<error>|\{\s*"(error|message|detail)"|[45]\d\d:? (not found|forbidden|unauthorized)': (
        "a web page or a server's message (HTML, XML or JSON), not data; if a download failed, fetch it again"
    ),
}
_COMPRESSED = (".gz", ".bz2", ".xz")
_DECOMPRESSORS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d": bz2.open, rb"\xfd7zXZ": lzma.open}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)


class OpenFile(NamedTuple):
    stream: IO[bytes]  # seekable
    name: str  # for messages
    suffix: str  # in lower case, without that of the compression
    size: int  # of the file on disk

    def peek(self, size: int) -> bytes:
        self.stream.seek(0)
        start = self.stream.read(size)
        self.stream.seek(0)
        return start


def checked_path(path: StrPath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise OperandTypeError(f"expected the path of a file, not a {type(path).__name__}")
    if "\0" in (text := os.fsdecode(path)):
        raise FileAccessError(f"{text!r} is not a path: it holds a null character")
    return Path(os.path.expanduser(text))


def content_suffix(name: str) -> str:
    suffixes = PurePosixPath(name.lower()).suffixes
    return next((suffix for suffix in reversed(suffixes) if suffix not in _COMPRESSED), "")


@contextmanager
def opened(path: StrPath) -> Iterator[OpenFile]:
    """Yield the content of a file. Its wrappers are told by their first bytes, since names often lie."""
    file = checked_path(path)
    with ExitStack() as stack:
        try:
            if not stat.S_ISREG((status := file.stat()).st_mode):
                raise OSError(0, "it is not a regular file")
            stream = stack.enter_context(file.open("rb"))
            source = OpenFile(stream, str(file), content_suffix(file.name), status.st_size)
        except OSError as error:
            kind = MissingFileError if isinstance(error, FileNotFoundError) else FileAccessError
            raise kind(f"cannot read {file}: {error.strerror}") from None
        try:
            layers = []
            while inner := _unwrapped(source, stack):
                layers.append(source := inner)
                if len(layers) > MAX_NESTING:
                    raise FileError(f"{file} has over {MAX_NESTING} layers of compression; unpack it first")
            _refuse_failed_download(source)
            yield source
            for layer in reversed(layers):  # A checksum is verified only at the end of its stream.
                while layer.stream.read(1 << 20):
                    pass
        except _DAMAGE as error:
            raise FileError(f"{source.name} is truncated or damaged: {error}") from None


def _refuse_failed_download(source: OpenFile) -> None:
    start = source.peek(1024).removeprefix(codecs.BOM_UTF8).lstrip().lower()
    for opening, cause in _FAILED_DOWNLOADS.items():
        if re.match(opening, start):
            raise FileError(f"{source.name} is {cause}")


class _Member(tarfile.TarInfo):
    """A member of an archive. `tarfile` would hold a name or an extended header of any length."""

    def _proc_member(self, archive: tarfile.TarFile) -> Any:
        if self.type in b"LKxgX" and self.size > _LONGEST_TAR_HEADER:
            raise tarfile.ReadError(f"a header is longer than the limit of {_LONGEST_TAR_HEADER >> 20} MiB")
        return super()._proc_member(archive)  # type: ignore[misc]


def _unwrapped(source: OpenFile, stack: ExitStack) -> OpenFile | None:
    start = source.peek(265)
    for magic, decompress in _DECOMPRESSORS.items():
        if re.match(magic, start):
            return source._replace(stream=stack.enter_context(decompress(source.stream)))
    if start[257:] not in (b"ustar\x0000", b"ustar  \x00"):
        return None
    archive = stack.enter_context(tarfile.TarFile(fileobj=source.stream, tarinfo=_Member))
    member = _main_member(archive, source.name)
    stream = archive.extractfile(member)
    assert stream is not None
    return OpenFile(stream, f"{source.name}: {member.name}", content_suffix(member.name), source.size)


def _main_member(archive: tarfile.TarFile, name: str) -> tarfile.TarInfo:
    """SuiteSparse puts the matrix in `x/x.mtx` or `x/x.rb`, beside right-hand sides and coordinates."""
    found = []
    for number, member in enumerate(archive):
        if number == _MAX_MEMBERS:
            raise FileError(f"{name} has over {_MAX_MEMBERS} members; unpack it and read one of them")
        path = PurePosixPath(member.name)
        is_data = content_suffix(path.name) in _ARCHIVED and not path.name.startswith(".")
        if is_data and member.isfile() and not member.issparse():
            if path.stem == path.parent.name:
                return member
            found.append(member)
    if len(found) != 1:
        names = ", ".join(member.name for member in found[:5]) or f"no {', '.join(_ARCHIVED)} file"
        raise FileError(f"{name} holds {names}; unpack it and read the file that you want")
    return found[0]


@contextmanager
def replacing(file: Path) -> Iterator[IO[bytes]]:
    """Yield a stream, compressed as the name says, that becomes `file` only when it is complete."""
    target = Path(os.path.realpath(file))
    draft = target.parent / f".sparseauto-{secrets.token_hex(8)}.part"
    try:
        if target.exists() and not target.is_file():
            raise OSError(0, "it is not a regular file")
        with ExitStack() as stack:
            raw = stack.enter_context(draft.open("xb"))
            stack.callback(draft.unlink, missing_ok=True)
            if target.exists():
                shutil.copymode(target, draft)
            with _compressing(raw, file.suffix.lower()) as stream:
                yield stream
            raw.flush()
            os.fsync(raw.fileno())
            raw.close()
            draft.replace(target)
    except Error:
        raise
    except OSError as error:
        raise FileAccessError(f"cannot write {file}: {error.strerror or error}") from None


def _compressing(raw: IO[bytes], suffix: str) -> Any:
    match suffix:
        case ".gz":  # Without a name or a time, equal tensors give equal files.
            return gzip.GzipFile("", "wb", compresslevel=6, fileobj=raw, mtime=0)
        case ".bz2":
            return bz2.BZ2File(raw, "wb")
        case ".xz":
            return lzma.LZMAFile(raw, "wb")
    return nullcontext(raw)
