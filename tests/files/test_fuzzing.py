"""Only sa.Error may come out of a damaged file, and the compiled parser may misread nothing."""

import itertools
import re
from contextlib import suppress

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sparseauto as sa
from sparseauto.files import parser, rows
from sparseauto.files.body import Body, Rows
from sparseauto.files.fields import Dialect
from sparseauto.files.lines import Text
from sparseauto.files.streams import opened

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TEXTS = [
    ("a.mtx", "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n1 1 1.5\n3 2 -2e3\n"),
    ("a.mtx", "%%MatrixMarket matrix coordinate integer general\n% sparseauto v1 dtype=int8\n2 2 1\n1 2 7\n"),
    ("a.mtx", "%%MatrixMarket matrix array complex hermitian\n2 2\n1 0\n2 1\n3 0\n"),
    ("a.ttx", "%%MatrixMarket tensor coordinate pattern general\n2 2 2 2\n1 1 2\n2 1 1\n"),
    ("a.tns", "2 2 2 2\n1 1 2 1.0\n2 1 1 2.5\n"),
    ("a.tns", "sptensor\n2\n2 2\n1\n0 1 1.0\n"),
    ("a.tns", "# sparseauto v1 dtype=bool shape=(2,2) entries=1\n1 2 1\n"),
    ("a.txt", "from to\n0 1\n1 2\n"),
    ("a.csv", "a,b\n1,2.5\n3,4\n"),
    ("a.csv", "1;2,5\n3;4\n"),
    ("a.csv", ',a,,b\nx y,1,,"2.5"\n"z, w",3,,4\n'),
    ("a.tsv", "kind\ttarget\tsource\tweight\nx\t0\t1\t2.5\n\t1\t0\t3\n"),
    ("a.txt", '"V1" "V2"\n"a b" 0.5 2\nc 1 1e-3\n'),
    ("a.edges", "0 1 {'weight': 2.0}\n1 2 {}\n"),
    ("a.rb", "T\n4 1 1 2\nrsa 2 2 3 0\n(3I2) (3I2) (2E9.2)\n 1 3 4\n 1 2 2\n 1.00E+00-2.00D+00\n 3.00E+00\n"),
]
SCRAPS = [*'0123456789 \t\n\r.,;+-eEdD#%"\0x\N{MINUS SIGN}\xa0²', "", "9" * 19, "9" * 5000, "nan", "1e999"]


def edits(scraps):
    return st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 3), scraps), min_size=1, max_size=4)


def outcome(path):
    try:
        T = sa.read(path)
    except sa.Error as error:
        return str(error)
    return T.shape, T.dtype, T.values.tobytes(), [column.tolist() for column in T.coords]


@settings(max_examples=600)
@given(st.sampled_from(TEXTS), edits(st.sampled_from(SCRAPS)))
def test_all_parsers_agree_on_damaged_text(tmp_path, sample, changes):
    name, content = sample
    for place, length, scrap in changes:
        place = len(content) - place % (len(content) + 1)
        content = content[:place] + scrap + content[place + length :]
    (tmp_path / name).write_bytes(content.encode())
    compiled = outcome(tmp_path / name)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parser, "c_function", lambda *arguments: None)
        assert outcome(tmp_path / name) == compiled
        patch.setattr(rows, "read_with_numpy", lambda *arguments: None)
        assert outcome(tmp_path / name) == compiled


@settings(max_examples=200)
@given(st.sampled_from(["npy", "npz", "npz.xz", "tns.gz", "mtx.bz2", "mtx"]), edits(st.binary(max_size=3)))
def test_damaged_bytes_raise_only_our_errors(tmp_path, suffix, changes):
    path = tmp_path / f"a.{suffix}"
    if not path.exists():
        sa.write(path, sp.eye_array(3))
    content = bytearray(path.read_bytes())
    for place, length, scrap in changes:
        place %= len(content)
        content[place : place + (length and len(scrap))] = scrap
    damaged = tmp_path / f"damaged.{suffix}"
    damaged.write_bytes(content)
    with suppress(sa.Error):
        assert isinstance(sa.read(damaged), sa.Tensor)


ODD_ARRAYS = [0, -1, 1.5, "csr", "csc", "bsr", "dia", "coo", [], [0], [3, 3], [[0, 1, 2]], [0, 1, 2], [[[1]]]]
MEMBERS = [
    "format",
    "shape",
    "data",
    "indices",
    "indptr",
    "coords",
    "offsets",
    "compressed_axes",
    "fill_value",
]


@settings(max_examples=200)
@given(st.dictionaries(st.sampled_from(MEMBERS), st.sampled_from(ODD_ARRAYS), max_size=4))
def test_odd_archives_raise_only_our_errors(tmp_path, changes):
    valid = {
        "format": "csr",
        "shape": [3, 3],
        "data": [1, 2, 3],
        "indices": [0, 1, 2],
        "indptr": [0, 1, 2, 3],
    }
    np.savez(tmp_path / "a.npz", **valid | changes)
    with suppress(sa.Error):
        assert isinstance(sa.read(tmp_path / "a.npz"), sa.Tensor)


def compiled_only(tmp_path, words):
    """Return what the compiled parser makes of these numbers, or None if it declines them."""
    (tmp_path / "a.txt").write_text("\n".join(words))
    with opened(tmp_path / "a.txt") as source:
        pieces = list(parser.parsed(Body(Text(source), 1, Dialect(), 0, 1, np.dtype(float))))
    is_taken = all(isinstance(piece, Rows) for piece in pieces)
    return np.concatenate([piece.values for piece in pieces]) if is_taken else None


def test_the_compiled_parser_takes_exactly_the_numbers(tmp_path):
    number = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
    for length in range(1, 5):
        for word in map("".join, itertools.product("0.e-", repeat=length)):
            assert (compiled_only(tmp_path, [word]) is not None) == bool(number.fullmatch(word)), word


def test_the_compiled_parser_rounds_as_python_does(tmp_path):
    rng = np.random.default_rng(0)
    anywhere = rng.integers(2 << 52, 2045 << 52, 10_000).view(float).tolist()
    modest = (rng.normal(size=10_000) * 10.0 ** rng.integers(-8, 9, 10_000)).tolist()
    words = [form % x for x in anywhere + modest for form in ("%r", "%.18e", "%.6g", "%.30e", "%.14e")]
    words += [f"{x:.12f}" for x in modest] + ["-0.0", "0e999", "1" + "0" * 30, "0." + "0" * 30 + "1"]
    # Numbers half way between two doubles, and their neighbours.
    for odd in (rng.integers(2**52, 2**53, 2000) * 2 + 1).tolist():
        words += [str(odd), str(odd * 512), str(odd * 512 + 1), f"{odd * 5}e-1", f"{odd * 125}e-3"]
    found = compiled_only(tmp_path, words)
    np.testing.assert_array_equal(found.view(int), np.array(list(map(float, words))).view(int))
