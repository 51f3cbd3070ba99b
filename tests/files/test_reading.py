import bz2
import gzip
import io
import itertools
import lzma
import re
import tarfile
import threading
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import sparseauto as sa
from sparseauto.errors import FileError
from sparseauto.files import blocks, lines, parser

BANNER = "%%MatrixMarket matrix coordinate real general\n"
ENTRIES = "1 1 1.5e+02\n2 3 -0.25\n3 2 4.0\n"
DENSE = np.array([[150, 0, 0], [0, 0, -0.25], [0, 4, 0]])
CLEAN = {
    "a.mtx": BANNER + "3 3 3\n" + ENTRIES,
    "a.tns": ENTRIES,
    "a.edges": "0 0 1.5e+02\n1 2 -0.25\n2 1 4.0\n",
    "a.csv": "1.5e+02 0 0\n0 0 -0.25\n0 4.0 0\n",
}


def in_rows(pattern, replacement):
    return lambda s: re.sub(r"(?m)^\d.*", lambda row: re.sub(pattern, replacement, row[0]), s)


SPELLINGS = {
    "clean": str,
    "bom": lambda s: s.encode("utf-8-sig"),
    "utf-16": lambda s: s.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda s: s.encode("utf-16-be"),
    "utf-32": lambda s: s.encode("utf-32"),
    "latin-1 comment": lambda s: (s + "% café\n").encode("latin-1"),
    "crlf": lambda s: s.replace("\n", "\r\n"),
    "cr": lambda s: s.replace("\n", "\r"),
    "tabs": lambda s: s.replace(" ", "\t"),
    "padding": in_rows("^| |$", "   "),
    "comments": in_rows("$", " # why\n% more\n#1 2 3"),
    "blank lines": lambda s: "\n" + s.replace("\n", "\n \n"),
    "no last newline": str.rstrip,
    "upper case": str.upper,
    "plus signs": in_rows(r"(^| )(?=\d)", r"\1+"),
    "fortran": lambda s: s.replace("e+", "D+"),
    "commas": in_rows(" ", ","),
    "commas and spaces": in_rows(" ", ", "),
    "quotes": lambda s: in_rows(r"(\S+) ?", r'"\1",')(s),
    "semicolons": lambda s: in_rows(" ", ";")(s).replace(".", ","),
    "tabs and decimal commas": lambda s: in_rows(" ", "\t")(s).replace(".", ","),
    "header row": lambda s: re.sub(r"(?m)^(.*e\+02)", r"x y value\n\1", s),
    "gzip": lambda s: gzip.compress(s.encode()),
    "bzip2": lambda s: bz2.compress(s.encode()),
    "xz": lambda s: lzma.compress(s.encode()),
}


@pytest.mark.parametrize("name", CLEAN)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_clean_result(read, monkeypatch, name, spelling):
    content = SPELLINGS[spelling](CLEAN[name])
    np.testing.assert_array_equal(read(name, content).to_numpy(), DENSE, strict=True)
    monkeypatch.setattr(lines, "_PASSAGE", 7)  # so that characters and line ends straddle reads
    np.testing.assert_array_equal(read(name, content).to_numpy(), DENSE)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("dtype", ["i8", "f8", "c16"])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_every_field_and_symmetry(tmp_path, dense, dtype, symmetry):
    a = (np.arange(16).reshape(4, 4) % 5 * (1 + 2j if dtype == "c16" else 1)).astype(dtype)
    a = {"general": a, "symmetric": a + a.T, "skew-symmetric": a - a.T, "hermitian": a + a.T.conj()}[symmetry]
    scipy.io.mmwrite(tmp_path / "a.mtx", a if dense else sp.coo_array(a), symmetry=symmetry)
    T = sa.read(tmp_path / "a.mtx")
    np.testing.assert_array_equal(T.to_numpy(), a, strict=True)
    assert T.format.is_dense == dense


def market(kind, body):
    return f"%%MatrixMarket {kind}\n{body}\n"


@pytest.mark.parametrize(
    ("name", "content", "options", "expected"),
    [
        ("a.mtx", market("vector coordinate integer general", "3 1\n2 7"), {}, [0, 7, 0]),
        ("a.mtx", market("vector array integer general", f"2\n{2**62 + 1}\n-1"), {}, [2**62 + 1, -1]),
        ("a.ttx", market("tensor array real general", "2 1 2\n1\n2\n3\n4"), {}, [[[1, 3]], [[2, 4]]]),
        ("a.mtx", market("matrix coordinate pattern symmetric", "2 2 1\n1 2"), {}, [[0, 1], [1, 0]]),
        ("a.dat", BANNER + "1 2 2\n0 1 2\n0 1 3", {"base": 0}, [[0, 5]]),
        ("a.tns", "1 2 5\n", {"shape": (2, 2)}, [[0, 5], [0, 0]]),
        ("a.tns", "0 1 5\n1 0 6\n", {}, [[0, 5], [6, 0]]),
        ("a.tns", "0 1 5\n", {"base": 0}, [[0, 5]]),
        ("a.tns", "0 1 5\n", {"base": (0, 1)}, [[5]]),
        ("a.tns", "0 1 5\n", {"shape": (1, 2)}, [[0, 5]]),
        ("a.tns", "1.0e+00 2.0e+00 5.5e+00\n", {}, [[0, 5.5]]),
        ("a.tns", "2\n1 2\n1 1 5\n", {}, [[5, 0]]),
        ("a.tns", "2 1\n1 2\n1 1 5\n", {}, [[5, 0]]),
        ("a.tns", "1 2\n1 1 5\n", {}, [[5, 0]]),
        ("a.tns", "1 2\n3 4\n", {}, [2, 0, 4]),
        ("a.tns", "sptensor\n2\n1 2\n1\n0 0 5\n", {}, [[5, 0]]),
        ("a.tns", "1 2 1\n1 1 5.0\n", {}, [[5, 0]]),
        ("a.tns", "1 2 1\n1 1 5\n", {"shape": (1, 2)}, [[5, 0]]),
        ("a.tns", "1 2 1\n1 1 5\n", {"header": False}, [[5, 1]]),
        ("a.tns", "1 1 1\n1 2 5\n", {}, [[1, 5]]),
        ("a.tns", "# nothing\n", {"shape": (1, 2)}, [[0, 0]]),
        ("a.tns", "42\n", {}, 42),
        ("a.txt", "# Nodes: 2\n0\t1\n", {}, [[0, 1], [0, 0]]),
        ("a.txt", "2 2\n", {"base": 1}, [[0, 0], [0, 1]]),
        ("a.txt", "0.0 1.0\n", {}, [[0, 1]]),
        ("a.txt", "0 1\n", {"kind": "dense"}, [[0, 1]]),
        ("a.csv", "source,target,weight\n1,0,2.5\n", {}, [[0, 0], [2.5, 0]]),
        ("a.csv", "From,To\n1.0,0.0\n", {}, [[0, 0], [1, 0]]),
        ("a.tsv", "A title\n1\t2\t3\n", {}, [[1, 2, 3]]),
        ("a.csv", "1,0\n", {"kind": "edges"}, [[0, 0], [1, 0]]),
        ("a.csv", "0,1\n2.5,inf\n", {"header": True}, [[2.5, np.inf]]),
        ("a.csv", "Results\n\nfirst;second\n1;2\n;\n3;4,5\n", {}, [[1, 2], [3, 4.5]]),
    ],
)
def test_headers_bases_and_kinds(read, name, content, options, expected):
    assert read(name, content, **options).to_numpy().tolist() == expected


def test_a_likely_base_is_not_taken_silently(read):
    with pytest.warns(UserWarning, match="base=0"):
        assert read("a.edges", "1 2\n2 3\n").shape == (3, 3)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.mtx", BANNER + "3 3 4\n" + ENTRIES, "line 5: the file is truncated"),
        ("a.mtx", BANNER + "3 3 2\n" + ENTRIES, "line 5: the file goes on too long"),
        ("a.mtx", BANNER + "3 3 3\n1 1 1\n% c\n\n2 4 1\n3 3 1", "line 6: coordinate 4 is out of range"),
        ("a.mtx", BANNER + "3 3 1\n0 1 1", "line 3: .* base=0"),
        ("a.mtx", BANNER + "3 3 1\n1 -1 1", "line 3: coordinate -1"),
        ("a.mtx", BANNER + "3 3 2\n1 1 1\n2 2", "line 4: expected 3 fields but found 2"),
        ("a.mtx", BANNER + "3 3 1\n1 1 1 1", "line 3: expected 3 fields but found 4"),
        ("a.mtx", BANNER + "3 3 1\n1 2.5 1", "line 3: '2.5' is not an integer"),
        ("a.mtx", BANNER + "3 3 1\n1 1 1.5e", "line 3: '1.5e' is not a number"),
        ("a.mtx", BANNER + "3 3\n", "line 2: expected the extents"),
        ("a.mtx", BANNER, "line 1: the file is truncated"),
        ("a.mtx", "3 3 3\n" + ENTRIES, "line 1: expected a banner"),
        ("a.mtx", market("matrix coordinate quaternion general", "1 1 0"), "'quaternion' for one of real"),
        ("a.mtx", market("matrix coordinate integer general", "1 1 1\n1 1 1.5"), "line 3: .* not an integer"),
        ("a.mtx", market("matrix coordinate integer general", f"1 1 1\n1 1 {2**63}"), "outside the range"),
        ("a.mtx", market("matrix coordinate real symmetric", "1 2 0"), "must be square"),
        ("a.mtx", market("matrix coordinate real symmetric", "2 2 2\n1 2 1\n2 1 1"), "mirror image"),
        ("a.mtx", market("matrix coordinate real skew-symmetric", "2 2 1\n1 1 1"), "line 3: .* diagonal"),
        ("a.tns", "2 2 1\n1 1 5\n", r"line 1: .*shape=\(2, 2\)"),
        ("a.tns", "3 3 3\n1 1 5.0\n2 2 1.5\n", "line 1: .* disagrees"),
        ("a.tns", "0 1 5\n", "base=0"),
        ("a.tns", "sptensor\n2\n1 2\n2\n1 1 5\n", "line 5: the file is truncated"),
        ("a.tns", "2\n1 2\n1 1 5\n1 3 5\n", "line 4: coordinate 3"),
        ("a.tns", "1 1 1,234\n", "line 1: .* decimals or thousands"),
        ("a.tns", "1 " * 66, "limit is 64"),
        ("a.tns", "# sparseauto v2 anything\n", "upgrade"),
        ("a.tns", "", "shape="),
        ("a.edges", "3 4\n", "base=1"),
        ("a.edges", "0 1 1 1\n", "a source, a target"),
        ("a.csv", "1,2,3\n4,,6\n", "line 2: a field is empty"),
        ("a.csv", "1,2\n#N/A,3\n", "line 2: '#N/A'"),
        ("a.csv", "1,50%\n", "line 1: '50%'"),
        ("a.csv", "0,1\n1.5,2.5\n", "header=True"),
        ("a.csv", "1;1.500\n", "line 1: .* decimals or thousands"),
        ("a.dat", ENTRIES, "kind="),
        ("a.tns.gz", gzip.compress(ENTRIES.encode())[:-6], "truncated or damaged"),
        ("a.npy", b"\x80\x04K\x01.", "never unpickled"),
    ],
    ids=lambda value: str(value)[-20:] if isinstance(value, str) else "bytes",
)
def test_faults_are_named_with_file_and_line(read, name, content, message):
    with pytest.raises(FileError, match=message) as caught:
        read(name, content)
    assert name in str(caught.value)


def test_a_fault_deep_in_a_large_file_has_its_line(read):
    good = "1 2 3 0.5\n" * 60_000
    with pytest.raises(FileError, match="line 60001: '1-2'"):
        read("a.tns", good + "1 2 3 1-2\n" + good)
    with pytest.raises(FileError, match="line 60002: coordinate 4"):
        read("a.tns", good + "# note\n1 2 4 1\n" + good, shape=(1, 2, 3))


@pytest.mark.parametrize("surplus", ["2 2 2\n", "2 2 +2\n", "2 2 inf\n"])
def test_entries_beyond_the_declared_count_are_noticed(read, monkeypatch, surplus):
    header = BANNER + "3 3 1\n1 1 1\n"
    monkeypatch.setattr(lines, "_PASSAGE", len(header))
    with pytest.raises(FileError, match="line 4: the file goes on too long"):
        read("a.mtx", header + surplus)


def test_an_interrupt_while_threads_parse_ends_them(read, monkeypatch):
    count, calls = np.count_nonzero, itertools.count()

    def interrupted(*arguments):
        if next(calls) == 20:
            raise KeyboardInterrupt
        return count(*arguments)

    monkeypatch.setattr(lines, "_PASSAGE", 4096)
    monkeypatch.setattr(np, "count_nonzero", interrupted)
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        read("a.tns", "1 2 3 0.5\n" * 60_000)
    assert set(threading.enumerate()) <= before


@pytest.mark.thorough
@pytest.mark.parametrize("filler", ["\n", " \t\r\n", ",,,\n", "% a comment\n", "# A comment\n"])
@pytest.mark.parametrize("has_compiler", [True, False])
def test_work_and_memory_follow_the_entries(read, monkeypatch, filler, has_compiler):
    gap, looked_at, content = filler * (2**20 // len(filler)), itertools.count(), lines._content
    monkeypatch.setattr(lines, "_PASSAGE", 2**13)
    monkeypatch.setattr(lines, "_content", lambda line: next(looked_at) * 0 or content(line))
    if not has_compiler:
        monkeypatch.setattr(parser, "c_function", lambda *_: None)
    packed = gzip.compress(f"{gap}1 1 1.5\n{gap}2 2 2.5\n{gap}".encode(), 1)
    assert read("a.tns.gz", packed).values.tolist() == [1.5, 2.5]
    with pytest.raises(FileError, match=f"line {2 * gap.count(chr(10)) + 2}: coordinate 2"):
        read("a.tns.gz", packed, shape=(1, 1))
    assert next(looked_at) < 500


def test_long_lines_and_headers_are_refused_before_they_are_held(read, monkeypatch):
    monkeypatch.setattr(lines, "MAX_LINE", 1 << 20)
    long, name = b"1" * (1 << 25), tarfile.TarInfo("././@LongLink")
    name.type, name.size = tarfile.GNUTYPE_LONGNAME, len(long)
    comments = (b"% " + long[: 1 << 19] + b"\n") * 64
    cases = [
        ("a.tns.gz", b"1 1 1\n" * 500 + long, "line 501: the line is longer"),
        ("a.tns.gz", comments, "no entries"),
        ("a.tar.gz", name.tobuf(tarfile.GNU_FORMAT) + long, "header is longer"),
        ("a.npy.gz", b"\x93NUMPY\2\0" + len(long).to_bytes(4, "little") + long, "damaged .npy header"),
    ]
    for name, content, message in cases:
        packed = gzip.compress(content, 1)
        tracemalloc.start()
        with pytest.raises(FileError, match=message):
            read(name, packed)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 1 << 24, name


@pytest.mark.parametrize("name", ["a.mtx", "a.tns", "a.csv", "a.npz", "a.tar.gz", "a.mat", "a"])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\ufeff\n <!DOCTYPE html>\n<html><body>404</body></html>", "an HTML page"),
        ('<?xml version="1.0"?><Error><Code>AccessDenied</Code></Error>', "download failed"),
        ("404: Not Found", "download failed"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n", "git lfs pull"),
    ],
)
def test_a_failed_download_is_named(read, name, content, message):
    with pytest.raises(FileError, match=message):
        read(name, content)


@pytest.mark.parametrize("order", ["rows", "columns", "none"])
@pytest.mark.parametrize(
    "kind", ["real general", "real symmetric", "real skew-symmetric", "pattern symmetric"]
)
@pytest.mark.parametrize("has_compiler", [True, False])
def test_a_large_matrix_in_any_order(read, monkeypatch, order, kind, has_compiler):
    field, symmetry = kind.split()
    monkeypatch.setattr(lines, "_PASSAGE", 4096)
    monkeypatch.setattr("sparseauto.files.csr._ENTRIES_FOR_A_THREAD", 100)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    if not has_compiler:
        monkeypatch.setattr("sparseauto.files.parser.c_function", lambda *_: None)
        monkeypatch.setattr("sparseauto.files.csr.c_function", lambda *_: None)
    entries = np.random.default_rng(0).integers(1, 200, (5000, 3))  # with duplicates and empty rows
    if symmetry != "general":
        entries = entries[entries[:, 0] >= entries[:, 1] + (symmetry != "symmetric")]
    keys = {"rows": entries.T[1::-1], "columns": entries.T[:2], "none": entries.T[2:]}[order]
    body = "\n".join(
        f"{i} {j}" + f" {value / 4}" * (field == "real") for i, j, value in entries[np.lexsort(keys)]
    )
    content = market(f"matrix coordinate {kind}", f"210 210 {len(entries)}\n{body}")
    found, expected = read("a.mtx", content).to_scipy(), scipy.io.mmread(io.StringIO(content)).tocsr()
    for part in ("indptr", "indices", "data"):
        np.testing.assert_array_equal(getattr(found, part), getattr(expected, part))


def test_reading_needs_no_compiler(read, monkeypatch, tmp_path):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("SPARSEAUTO_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(parser, "c_function", parser.c_function.__wrapped__)
    assert parser.c_function("parser.c", "sa_parse") is None
    np.testing.assert_array_equal(read("a.mtx", CLEAN["a.mtx"]).to_numpy(), DENSE)


def test_a_boastful_header_allocates_nothing(read):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "f8", "fortran_order": False, "shape": (10**9,)})
    read("warm.tns", ENTRIES)
    tracemalloc.start()
    for name, content in [
        ("a.mtx", BANNER + f"3 3 {10**9}\n" + ENTRIES),
        ("a.mtx", market("matrix array real symmetric", "30000 30000\n1")),
        ("a.npy", header.getvalue()),
    ]:
        with pytest.raises(FileError, match="truncated"):
            read(name, content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**8


def test_limits_and_wrong_arguments(read, tmp_path, monkeypatch):
    content = ENTRIES.encode()
    for _ in range(5):
        content = gzip.compress(content)
    with pytest.raises(FileError, match="layers of compression"):
        read("a.tns.gz", content)
    with pytest.raises(FileNotFoundError, match="absent"):
        sa.read(tmp_path / "absent.mtx")
    with pytest.raises(sa.Error, match="not a regular file"):
        sa.read(tmp_path)
    with pytest.raises(sa.Error, match="expected the path"):
        sa.read(3)
    for option in [{"base": 2}, {"base": (1,)}, {"shape": (3,)}, {"kind": "xls"}, {"header": "yes"}]:
        with pytest.raises(sa.Error, match=next(iter(option))):
            read("a.tns", ENTRIES, **option)
    monkeypatch.setattr(lines, "MAX_LINE", 1 << 20)
    with pytest.raises(FileError, match="line 1: the line is longer"):
        read("a.tns", "1" * (1 << 21))


def archive(members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as tar:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            tar.addfile(info, io.BytesIO(content.encode()))
    return buffer.getvalue()


def test_a_suitesparse_archive_gives_its_matrix(read):
    other = BANNER + "1 1 0\n"
    content = archive({"x/x_b.mtx": other, "x/x.mtx": CLEAN["a.mtx"], "x/x_coord.mtx": other})
    np.testing.assert_array_equal(read("renamed.tar.gz", content).to_numpy(), DENSE)
    with pytest.raises(FileError, match="damaged"):
        read("x.tar.gz", content[:-8] + bytes(8))
    with pytest.raises(FileError, match=r"holds a\.mtx, b\.mtx"):
        read("x.tar.gz", archive({"a.mtx": other, "b.mtx": other}))


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_archives(tmp_path, format):
    sp.save_npz(tmp_path / "a.npz", sp.coo_array(DENSE).asformat(format))
    np.testing.assert_array_equal(sa.read(tmp_path / "a.npz").to_numpy(), DENSE)


def test_pydata_archives(tmp_path):
    sparse = pytest.importorskip("sparse")
    path, cube = tmp_path / "a.npz", np.stack([DENSE, DENSE.T])
    for x in (sparse.COO.from_numpy(cube), sparse.GCXS.from_scipy_sparse(sp.csc_array(DENSE))):
        sparse.save_npz(path, x)
        np.testing.assert_array_equal(sa.read(path).to_numpy(), cube if x.ndim == 3 else DENSE)
    sparse.save_npz(path, sparse.COO.from_numpy(cube, fill_value=4.0))
    with pytest.raises(FileError, match="fill_value 4"):
        sa.read(path)


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(DENSE).astype(">f4"))
    np.testing.assert_array_equal(
        sa.read(tmp_path / "a.npy", "csr").to_numpy(), DENSE.astype("f4"), strict=True
    )
    np.save(tmp_path / "a.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(FileError, match="never unpickled"):
        sa.read(tmp_path / "a.npy")
    np.savez(tmp_path / "a.npz", format="csr", shape=(1, 1), data=[1], indices=[5], indptr=[0, 1])
    with pytest.raises(FileError, match="out of range"):
        sa.read(tmp_path / "a.npz")
    np.savez(tmp_path / "a.npz", x=1, y=2)
    with pytest.raises(FileError, match="expected one array"):
        sa.read(tmp_path / "a.npz")


@pytest.mark.parametrize("name", ["a.tns", "a.mtx"])
def test_blocks_hold_the_entries_of_the_whole(tmp_path, monkeypatch, name):
    monkeypatch.setattr(lines, "_PASSAGE", 64)
    monkeypatch.setattr(parser, "_SLAB_NUMBERS", 60)
    lower = np.tril(np.arange(400).reshape(20, 20) % 11)
    body = "".join(f"{i + 1} {j + 1} {lower[i, j]}\n" for i, j in np.argwhere(lower))
    header = market("matrix coordinate real symmetric", f"20 20 {np.count_nonzero(lower)}")
    (tmp_path / name).write_text(body if name == "a.tns" else header + body)
    expected = lower if name == "a.tns" else lower + np.tril(lower, -1).T
    stream = blocks(tmp_path / name, 25)
    for _ in range(2):
        total, sizes = np.zeros(stream.shape, stream.dtype), []
        for coords, values in stream:
            np.add.at(total, tuple(coords), values)
            sizes.append(len(values))
        np.testing.assert_array_equal(total, expected)
        assert set(sizes[:-1]) == {25} and 0 < sizes[-1] <= 25
