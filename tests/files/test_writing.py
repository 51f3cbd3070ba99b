import os

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import sparseauto as sa

DTYPES = st.sampled_from(list("?bhiqBHIQefdFD"))
MATRIX = np.array([[0, 0.1, 0], [1e-300, 0, 0], [0, 0, 0]])


@settings(max_examples=300)
@given(
    arrays.arrays(DTYPES, arrays.array_shapes(min_dims=0, max_dims=4, min_side=0, max_side=3)),
    st.sampled_from(["dense", "coo", "csf"]),
    st.sampled_from([".mtx", ".ttx", ".tns", ".npy", ".npz"]),
    st.sampled_from(["", "", "", ".gz", ".bz2", ".xz"]),
)
def test_a_written_file_reads_back_exactly(tmp_path, dense, format, suffix, compression):
    path = tmp_path / f"a{suffix}{compression}"
    sa.write(path, sa.tensor(dense, format))
    np.testing.assert_array_equal(sa.read(path).to_numpy(), dense, strict=True)


@pytest.mark.parametrize("suffix", [".mtx", ".tns", ".npz"])
@pytest.mark.parametrize("shape", [(9,), (9, 9), (2**63 - 1, 2**60), (2**40, 9, 2**55)])
def test_stored_zeros_signs_and_huge_shapes_survive(tmp_path, suffix, shape):
    values = np.array([-0.0, 0.0, 5e-324, -1.7976931348623157e308, 1 / 3])
    T = sa.tensor((values, [extent - np.arange(2, 7) for extent in shape]), shape=shape)
    sa.write(tmp_path / f"a{suffix}", T)
    back = sa.read(tmp_path / f"a{suffix}")
    assert back.shape == shape and back.values.tobytes() == T.values.tobytes()
    np.testing.assert_array_equal(back.coords, T.coords)


@pytest.mark.parametrize("format", ["csr", "csc", "coo"])
def test_other_libraries_read_what_is_written(tmp_path, format):
    for suffix in ("mtx.gz", "npz", "npy", "tns"):
        sa.write(tmp_path / f"a.{suffix}", sp.coo_array(MATRIX).asformat(format))
    np.testing.assert_array_equal(scipy.io.mmread(tmp_path / "a.mtx.gz").toarray(), MATRIX)
    np.testing.assert_array_equal(sp.load_npz(tmp_path / "a.npz").toarray(), MATRIX)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), MATRIX)
    assert sorted(np.loadtxt(tmp_path / "a.tns").tolist()) == [[1, 2, 0.1], [2, 1, 1e-300]]


def test_pydata_reads_its_own_array_back(tmp_path):
    sparse = pytest.importorskip("sparse")
    sa.write(tmp_path / "a.npz", sparse.COO.from_numpy(MATRIX))
    np.testing.assert_array_equal(sparse.load_npz(tmp_path / "a.npz").todense(), MATRIX)


def test_a_cut_off_tns_file_is_noticed(tmp_path):
    path = tmp_path / "a.tns"
    sa.write(path, sp.csr_array(MATRIX))
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    with pytest.raises(sa.Error, match="truncated"):
        sa.read(path)


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(28, "No space left"), sa.Error), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, failure, raised):
    def fail(descriptor):
        raise failure

    path = tmp_path / "a.mtx"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        sa.write(path, MATRIX)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_links_and_permissions_are_kept(tmp_path):
    target, link = tmp_path / "a.npy", tmp_path / "link.npy"
    target.touch(0o600)
    link.symlink_to(target)
    sa.write(link, MATRIX)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    np.testing.assert_array_equal(np.load(target), MATRIX)


def test_refusals_leave_nothing_behind(tmp_path):
    huge = sa.tensor(([1.0], [[0], [0]]), shape=(10**9, 10**9))
    for name, x, message in [
        ("a.xls", MATRIX, "must end in"),
        ("absent/a.mtx", MATRIX, "cannot write"),
        ("a.mtx", "text", "dtype"),
        ("a.npy", huge, "needs 8e"),
    ]:
        with pytest.raises(sa.Error, match=message):
            sa.write(tmp_path / name, x)
    assert not list(tmp_path.iterdir())
