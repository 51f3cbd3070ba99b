"""The comment in which a written text file records what its own format cannot."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from sparseauto.files.lines import Text

VERSION = 1
DTYPES = {np.dtype(code).name: np.dtype(code) for code in "?bhiqBHIQefdFD"}

_START = re.compile(r"\s*[#%]\s*sparseauto\s+v([0-9]+)\b")
_STAMP = re.compile(r"\s+dtype=(\w+)(?:\s+shape=\(([0-9, ]{0,2000})\)\s+entries=([0-9]{1,30}))?\s*")


class Stamp(NamedTuple):
    dtype: np.dtype[Any]
    shape: tuple[int, ...] | None = None
    entries: int | None = None

    def __str__(self) -> str:
        sizes = (
            "" if self.shape is None else f" shape=({','.join(map(str, self.shape))}) entries={self.entries}"
        )
        return f"sparseauto v{VERSION} dtype={self.dtype.name}{sizes}"


def find_stamp(text: Text) -> Stamp | None:
    for line in text.comments:
        if start := _START.match(comment := line.text.lower()):
            if start[1] != str(VERSION):
                raise text.error(line.number, "a newer sparseauto wrote this file; upgrade to read it")
            found = _STAMP.fullmatch(comment, start.end())
            if not found or found[1] not in DTYPES:
                raise text.error(line.number, "the sparseauto comment is damaged; correct or delete it")
            if found[2] is None:
                return Stamp(DTYPES[found[1]])
            return Stamp(DTYPES[found[1]], tuple(map(int, re.findall("[0-9]+", found[2]))), int(found[3]))
    return None
