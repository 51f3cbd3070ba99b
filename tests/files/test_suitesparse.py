"""The Rutherford-Boeing and MATLAB forms in which SuiteSparse offers its matrices."""

import io
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import sparseauto as sa
from sparseauto.errors import FileError

MATRIX = sp.random_array((30, 20), density=0.2, format="csc", rng=0)


def boeing(kind, values="", formats="(3I1) (3I1) (2E9.2)", indices="134\n122"):
    """Write the entries (1, 1), (2, 1) and (2, 2), with numbers that touch."""
    return f"{'A title':72}key\n 4 1 1 2\n{kind}   2 2 3 0\n{formats}\n{indices}\n{values}\n"


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (boeing("rua", " 1.00E+00-2.00D+01\n 3.00-100"), [[1, 0], [-20, 3e-100]]),
        (boeing("RSA", " 1.00E+00 2.00E+00\n 3.00E+00"), [[1, 2], [2, 3]]),
        (boeing("rza", " 0.00E+00 2.00E+00\n 0.00E+00"), [[0, -2], [2, 0]]),
        (boeing("rra", " 15.0 2.5E0 5.0", "(3I1) (3I1) (1P,3F6.1)"), [[1.5, 0], [2.5, 0.5]]),
        (boeing("psa", formats="(3I1) (3I1)"), [[1, 1], [1, 1]]),
        (boeing("iua", f"1 2 {2**62 + 1}", "(3I1) (3I1) (3I20)"), [[1, 0], [2, 2**62 + 1]]),
        (boeing("cha", "1.0 0.0\n2.0 1.0\n3.0 0.0"), [[1, 2 - 1j], [2 + 1j, 3]]),
        ("\n4 1 1 1 1\nRUA 1 1 1 0\n(2I2) (1I2) (1E9.2) (1E9.2)\nF 1 0\n 1 2\n 1\n 5.0\n 7.0\n", [[5]]),
    ],
)
def test_every_field_and_symmetry(read, content, expected):
    assert read("a.rb", content).to_numpy().tolist() == expected


@pytest.mark.parametrize("name", ["a.hb", "a.rua", "a"])
def test_what_scipy_writes(tmp_path, name):
    scipy.io.hb_write(tmp_path / name, MATRIX)
    np.testing.assert_array_equal(sa.read(tmp_path / name).to_numpy(), MATRIX.toarray())


def test_an_archive_gives_its_matrix(read):
    buffer, content = io.BytesIO(), boeing("pua").encode()
    with tarfile.open(fileobj=buffer, mode="w:gz") as tar:
        for name in ("x/x_b.mtx", "x/x.rb"):
            info = tarfile.TarInfo(name)
            info.size = len(content)
            tar.addfile(info, io.BytesIO(content))
    assert read("x.tar.gz", buffer.getvalue()).nnz == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (boeing("rua", " 1.00E+00 2.00E+00"), "truncated"),
        (boeing("rua", " 1.00E+00\n 3.00E+00"), "line 7: expected 2 numbers"),
        (boeing("rua", " 1.00E+00 2.00E+00\n three"), "line 8: .* not a number"),
        (boeing("pua", indices="134\n123"), "out of range"),
        (boeing("psa", indices="134\n121"), "both triangles"),
        (boeing("rse"), "finite elements"),
        (boeing("rua", formats="none"), "line 4: expected Fortran formats"),
        ("1 1 1\n", "line 3: expected the type"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(FileError, match=message):
        read("a.rb", content)


@pytest.mark.parametrize(
    "variables",
    [
        {"Problem": {"name": "HB/x", "Zeros": sp.eye_array(3).tocsc(), "A": MATRIX, "b": np.ones(30)}},
        {"network": MATRIX, "labels": np.ones(30)},
        {"X": MATRIX.toarray(), "note": "dense"},
    ],
)
def test_matlab_files(tmp_path, variables):
    scipy.io.savemat(tmp_path / "a.mat", variables, do_compression=True)
    np.testing.assert_array_equal(sa.read(tmp_path / "a.mat").to_numpy(), MATRIX.toarray())


def test_matlab_files_that_cannot_be_read(read, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"B": MATRIX, "C": MATRIX})
    with pytest.raises(FileError, match=r"holds B, C; .*loadmat"):
        sa.read(tmp_path / "a.mat")
    with pytest.raises(FileError, match="damaged"):
        read("cut.mat", (tmp_path / "a.mat").read_bytes()[:300])
    with pytest.raises(FileError, match="-v7"):
        read("new.mat", b"MATLAB 7.3 MAT-file".ljust(512))
