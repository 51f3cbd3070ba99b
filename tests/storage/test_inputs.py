import numpy as np
import pytest
import scipy.sparse as sp

import sparseauto as sa
from sparseauto.errors import OperandError, OperandTypeError
from sparseauto.storage import Level, as_tensor, family, to_family

RNG = np.random.default_rng(0)
MATRIX = RNG.integers(1, 9, (4, 6)) * (RNG.random((4, 6)) < 0.5) * 1.0
CUBE = RNG.integers(1, 9, (3, 4, 5)) * (RNG.random((3, 4, 5)) < 0.3) * 1.0


@pytest.fixture(scope="module")
def pydata():
    return pytest.importorskip("sparse")


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("format", ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"])
@pytest.mark.parametrize(
    "dense", [MATRIX, MATRIX.T > 0, np.zeros((3, 2), "c8")], ids=["real", "bool", "empty"]
)
def test_every_scipy_class(kind, format, dense):
    x = getattr(sp, f"{format}_{kind}")(dense)
    T = sa.tensor(x)
    np.testing.assert_array_equal(T.to_numpy(), dense, strict=True)
    assert T.format == ("csc" if format == "csc" else "csr") and family(x) == "scipy"
    if format in ("csr", "csc", "coo", "bsr", "dia"):
        x.data[...] = 7
        getattr(x, "indices", getattr(x, "col", np.zeros(1)))[...] = 0
        np.testing.assert_array_equal(T.to_numpy(), dense)


@pytest.mark.parametrize(
    ("x", "format"),
    [
        (sp.csr_array(MATRIX[0]), "s"),
        (sp.dok_array(MATRIX[0]), "s"),
        (sp.coo_array(CUBE), "dss"),
        (sp.bsr_array(MATRIX, blocksize=(2, 3)), "csr"),
        (sp.dia_array((np.ones((3, 9)), [-2, 3, 8]), shape=(4, 6)), "csr"),
        (sp.csr_array((0, 3)), "csr"),
    ],
)
def test_less_common_scipy_arrays(x, format):
    T = sa.tensor(x)
    np.testing.assert_array_equal(T.to_numpy(), x.toarray())
    assert T.format == format and T.nnz == x.tocoo().nnz


def test_pydata_classes(pydata):
    for dense in (CUBE, MATRIX, MATRIX[0]):
        coo = pydata.COO.from_numpy(dense)
        for x in (coo, pydata.DOK.from_numpy(dense)):
            np.testing.assert_array_equal(sa.tensor(x).to_numpy(), dense)
            assert family(x) == "pydata"
    rows = sp.csr_array(CUBE.transpose(0, 2, 1).reshape(15, 4))
    x = pydata.GCXS((rows.data, rows.indices, rows.indptr), shape=CUBE.shape, compressed_axes=(0, 2))
    np.testing.assert_array_equal(sa.tensor(x).to_numpy(), CUBE)
    assert sa.tensor(pydata.GCXS.from_scipy_sparse(sp.csc_array(MATRIX))).format == "csc"
    vector = pydata.GCXS.from_numpy(MATRIX[0])
    np.testing.assert_array_equal(sa.tensor(vector).to_numpy(), MATRIX[0])
    with pytest.raises(OperandError, match="C has fill_value nan"):
        as_tensor(pydata.COO.from_numpy(MATRIX, fill_value=np.nan), "C")


def test_a_pydata_scalar_is_a_number(pydata):
    total = pydata.COO.from_numpy(MATRIX).sum()
    assert sa.tensor(total).to_numpy() == MATRIX.sum()
    np.testing.assert_array_equal(sa.einsum(",i->i", total, MATRIX[0]), MATRIX.sum() * MATRIX[0])


def test_sparse_pandas_objects_stay_sparse():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(MATRIX).astype(pandas.SparseDtype(float, 0.0))
    assert sa.tensor(frame).nnz == np.count_nonzero(MATRIX)
    np.testing.assert_array_equal(sa.einsum("ij->ij", frame).toarray(), MATRIX)
    frame[2] = MATRIX[:, 2].astype(int)
    np.testing.assert_array_equal(sa.tensor(frame).to_numpy(), MATRIX)
    for vector in (frame[1], frame[1].array):
        np.testing.assert_array_equal(sa.tensor(vector).to_numpy(), MATRIX[:, 1])
    assert sa.tensor(pandas.DataFrame(MATRIX)).format == "dense"
    with pytest.raises(OperandError, match=r"column 'a' of operand 0 .B. has fill_value nan.*fillna"):
        sa.einsum("ij->", pandas.DataFrame({"a": pandas.arrays.SparseArray([1.0, np.nan])}))


@pytest.mark.parametrize(
    ("module", "make", "way_in"),
    [
        ("torch", lambda m: m.eye(3).to_sparse(), "sparseauto.torch.einsum"),
        ("torch", lambda m: m.eye(3, requires_grad=True), "sparseauto.torch.einsum"),
        ("xarray", lambda m: m.DataArray(pytest.importorskip("sparse").eye(3)), r"its \.data"),
        ("dask.array", lambda m: m.from_array(sp.csr_array(MATRIX), asarray=False), "sparseauto.dask"),
        ("pyttb", lambda m: m.sptensor(np.array([[0, 1]]), np.array([[2.0]]), (2, 2)), "sptensor.*x.subs"),
        ("scipy.sparse.linalg", lambda m: m.aslinearoperator(MATRIX), "LinearOperator.*made of"),
        ("networkx", lambda m: m.path_graph(3), "to_scipy_sparse_array"),
        ("sparse", lambda m: [m.eye(2), m.eye(2)], "a list.*sparseauto.tensor"),
        ("types", lambda m: m.SimpleNamespace(shape=(2, 2)), "is a SimpleNamespace"),
    ],
)
def test_other_types_are_refused_with_their_way_in(module, make, way_in):
    x = make(pytest.importorskip(module))
    for take in (sa.tensor, lambda x: sa.einsum("...->", x)):
        with pytest.raises(OperandTypeError, match=way_in) as caught:
            take(x)
        assert "dense" not in str(caught.value)


def test_subclasses_and_memory_maps_are_read_in_place(tmp_path):
    class Adjacency(sp.csc_array):
        pass

    x = Adjacency(MATRIX)
    for field in ("data", "indices", "indptr"):
        np.save(tmp_path / field, getattr(x, field))
        setattr(x, field, np.load(tmp_path / f"{field}.npy", mmap_mode="r"))
    plan = sa.plan("ij,j->i", x, MATRIX[0])
    assert "Conversions:\n  none" in plan.explain()
    np.testing.assert_array_equal(plan(x, MATRIX[0]), MATRIX @ MATRIX[0])


def test_flags_are_not_trusted_and_inputs_not_changed():
    x = sp.csr_array(([1.0, 2.0, 0.0, 4.0], [2, 0, 1, 2], [0, 4]), shape=(1, 3))
    x.has_canonical_format = True
    T = sa.tensor(x)
    assert T.coords[1].tolist() == [0, 1, 2] and T.values.tolist() == [2.0, 0.0, 5.0]
    assert x.indices.tolist() == [2, 0, 1, 2]


@pytest.mark.parametrize("dtype", ["i1", "u1", ">i4", "u8", ">u8"])
def test_indices_of_any_dtype_and_stride(dtype):
    x = sp.csr_array(MATRIX)
    x.indices, x.indptr = (np.repeat(a, 2).astype(dtype)[::2] for a in (x.indices, x.indptr))
    x.data = x.data.astype(">f8")
    np.testing.assert_array_equal(sa.tensor(x).to_numpy(), MATRIX, strict=True)


@pytest.mark.parametrize(
    ("format", "field", "damage", "message"),
    [
        ("csr", "indices", lambda a: a + 1, "out of range"),
        ("csr", "indices", lambda a: a - 1, "out of range"),
        ("csr", "indices", lambda a: a.astype("i8") + 2**32, "out of range"),
        ("csr", "indices", lambda a: a[:-1], "ends at"),
        ("csr", "indices", lambda a: a * 1.0, "must be integers"),
        ("csr", "data", lambda a: a[:-1], "ends at"),
        ("csr", "data", lambda a: a[:, None], "1-D"),
        ("csr", "data", lambda a: a.astype(object), "dtype object"),
        ("csc", "indptr", lambda a: a[:-1], "needs 7"),
        ("csc", "indptr", lambda a: a + 1, "start at 0"),
        ("csc", "indptr", lambda a: a[[0, 4, 1, 2, 3, 5, 6]].astype("u4"), "never decrease"),
        ("coo", "coords", lambda c: (c[0], c[1][1:]), "but there are"),
        ("coo", "coords", lambda c: (c[0] - 1, c[1]), "mode 0 are out of range"),
        ("coo", "coords", lambda c: c[:1], "2 modes"),
        ("bsr", "indices", lambda a: a + 6, "out of range"),
        ("bsr", "data", lambda a: np.ones((24, 3, 4)), "do not tile"),
        ("dia", "offsets", lambda a: a[1:], "offsets for"),
        ("lil", "rows", lambda rows: [[*row, 1] for row in rows], "different lengths"),
        ("lil", "rows", lambda rows: [[c + 9 for c in row] for row in rows], "out of range"),
    ],
)
def test_damaged_arrays_are_refused_by_name(format, field, damage, message):
    x = sp.coo_array(MATRIX).asformat(format)
    setattr(x, field, damage(getattr(x, field)))
    with pytest.raises((OperandError, OperandTypeError), match=message) as caught:
        as_tensor(x, "operand B")
    assert "operand B" in str(caught.value)


def test_pairs_and_array_likes():
    assert sa.tensor(([1, 2], [[0, 3], [1, 1]])).shape == (4, 2)
    assert sa.tensor(([1, 2], [0, 3]), shape=(5,)).to_numpy().tolist() == [1, 0, 0, 2, 0]
    assert sa.tensor(([], [[], []]), shape=(2, 2)).nnz == 0
    assert sa.tensor(([1, 2], [0, 3])).to_numpy().tolist() == [[1, 2], [0, 3]]
    assert sa.tensor(([1, 2], [0, 3]), shape=(2, 2)).format == "dense"
    assert sa.tensor(3.5).to_numpy() == 3.5
    assert sa.tensor(sa.tensor(MATRIX), "csr").nnz == sa.tensor(MATRIX, "coo").nnz == np.count_nonzero(MATRIX)
    assert family(sa.tensor(MATRIX)) is family([1]) is None and family(sa.tensor(MATRIX, "sd")) == "tensor"


@pytest.mark.parametrize("format", ["dense", "coo", "csf"])
def test_the_callers_arrays_are_never_shared(format):
    values, coords = np.ones(3), np.int32([[0, 1, 2]])
    for T in (sa.tensor((values, coords), format), sa.tensor(values, format)):
        assert not np.shares_memory(T.values, values) and not np.shares_memory(T.coords[0], coords)
    assert values.flags.writeable


@pytest.mark.parametrize(
    ("x", "shape", "message"),
    [
        ("text", None, "dtype <U4"),
        (None, None, "dtype object"),
        ([[1], [1, 2]], None, "not a regular array"),
        (([1, 2, 3], [[0, 0], [1, 1], [2, 2]]), (3, 3), "transpose"),
        (([1], [[0.5]]), (3,), "must be integers"),
        (([1], [[-1]]), None, "out of range"),
        (([1], [[0]]), (-1,), "between 0 and"),
        (([1], [[0]]), (2.0,), "sequence of integers"),
        (([1], [[0]] * 65), (1,) * 65, "limit is 64"),
        (np.eye(2), (3, 3), "leave it out"),
    ],
)
def test_refusals(x, shape, message):
    with pytest.raises(sa.Error, match=message):
        sa.tensor(x, shape=shape)


def fresh_csr():
    x = sp.csr_array(MATRIX)
    return x, sa.Tensor.trusted(
        x.shape, sa.Format("ds"), [Level(None, None), Level(x.indptr, x.indices)], x.data
    )


@pytest.mark.parametrize("copy_pattern", [False, True])
def test_a_csr_result_is_handed_over_without_copies(copy_pattern):
    source, T = fresh_csr()
    x = to_family(T, "scipy", None, copy_pattern=copy_pattern)
    assert type(x) is sp.csr_array and np.shares_memory(x.data, source.data)
    assert np.shares_memory(x.indices, source.indices) != copy_pattern
    assert x.data.flags.writeable and x.indices.flags.writeable and x.indptr.flags.writeable
    x.check_format()
    x.eliminate_zeros()
    np.testing.assert_array_equal((x @ x.T).toarray(), MATRIX @ MATRIX.T)


@pytest.mark.parametrize(
    ("format", "kind"),
    [("csc", sp.csc_array), ("coo", sp.coo_array), ("dcsr", sa.Tensor), ("dense", np.ndarray)],
)
def test_format_chooses_the_kind_of_result(format, kind):
    x = to_family(fresh_csr()[1], "scipy", sa.Format.parse(format, 2))
    assert type(x) is kind
    np.testing.assert_array_equal(sa.tensor(x).to_numpy(), MATRIX)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
def test_results_with_dense_levels_come_out_sorted(pydata, order):
    T = sa.tensor(CUBE, sa.Format("dsd", order))
    assert to_family(T, "tensor", None) is T
    for name, kind in [("scipy", sp.coo_array), ("pydata", pydata.COO)]:
        x = to_family(T, name, None)
        assert type(x) is kind and x.nnz == T.nnz
        assert (np.diff(np.ravel_multi_index(tuple(x.coords), x.shape)) > 0).all()
        np.testing.assert_array_equal(x.todense(), CUBE)
    compressed = to_family(fresh_csr()[1], "pydata", sa.Format.parse("csc", 2))
    np.testing.assert_array_equal(compressed.to_scipy_sparse().toarray(), MATRIX)
