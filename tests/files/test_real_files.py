"""Files from other projects, against their listed sizes and an independent reader."""

import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import sparseauto as sa

HEADER_LINES = {"parti_3d_7": 2, "parti_dump": 2, "pyttb": 4, "comet": 1}
MARKET_LISTS = {"fmm_vector_coordinate.mtx", "taco_d567.ttx"}
DUPLICATES = {"fmm_coordinate_symmetric_row_general_dup.mtx": 1}


def listed(shared_data, folder):
    """The name, shape and entries of every file in a folder, from SOURCES.md."""
    table = re.findall(r"(?m)^\| (\S+) \| ([^|]+) \| (\S+) \|", (shared_data / "SOURCES.md").read_text())
    sizes = {name: (shape, count.replace(",", "")) for name, shape, count in table}
    for path in sorted((shared_data / folder).iterdir()):
        shape, count = sizes[path.name]
        yield path, tuple(map(int, re.findall(r"\d+", shape))), count


def from_table(table, shape):
    coords = table[:, :-1].astype(int)
    dense = np.zeros(shape)
    np.add.at(dense[None], (np.zeros(len(table), int), *(coords - (coords.min(axis=0) > 0)).T), table[:, -1])
    return dense


def reference(path, shape, scratch):
    if path.suffix == ".tns":
        skipped = next((count for start, count in HEADER_LINES.items() if path.name.startswith(start)), 0)
        return from_table(np.loadtxt(path, skiprows=skipped, ndmin=2), shape)
    banner, *lines = (line.strip() for line in path.read_text().splitlines())
    lines = [re.sub(r"(^| )\+", " ", line) for line in lines if line and not line.startswith("%")]
    if path.name in MARKET_LISTS:
        return from_table(np.loadtxt(lines[1:]), shape)
    if len(shape) == 1:
        return np.loadtxt(lines[1:])
    scratch.write_text("\n".join([banner, *lines, ""]))
    found = scipy.io.mmread(scratch)
    return found.toarray() if sp.issparse(found) else found


@pytest.mark.filterwarnings("ignore:.*small4_zeroidx.*read with base=")
def test_every_format_sample(shared_data, tmp_path):
    for path, shape, count in listed(shared_data, "formats"):
        T = sa.read(path)
        assert T.shape == shape, path.name
        assert T.format == count if count == "dense" else T.nnz == int(count) - DUPLICATES.get(path.name, 0)
        np.testing.assert_array_equal(T.to_numpy(), reference(path, shape, tmp_path / "a.mtx"), path.name)


def test_every_matrix(shared_data):
    for path, shape, count in listed(shared_data, "matrices"):
        T = sa.read(path)
        assert (T.shape, T.nnz) == (shape, int(count))
        assert (T.to_scipy() != scipy.io.mmread(path).tocsr()).nnz == 0, path.name


def test_every_tensor(shared_data):
    for path, shape, count in listed(shared_data, "tensors"):
        T, table = sa.read(path), np.loadtxt(path, dtype=int)
        assert (T.shape, T.nnz) == (shape, int(count))
        assert np.array_equal(np.column_stack([*(c + 1 for c in T.coords), T.values]), table), path.name
