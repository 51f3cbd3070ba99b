import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparseauto as sa
from sparseauto.errors import OperandError, OperandTypeError, SizeError
from sparseauto.storage import Level

DTYPES = ["?", "i1", "u8", "i8", "f2", "f4", "f8", "c16"]
SHAPES = st.lists(st.sampled_from([0, 1, 2, 3, 3, 4, 4, 5]), max_size=4)


@st.composite
def formats(draw, ndim):
    listed = draw(st.integers(0, ndim)) if draw(st.booleans()) else 0
    kinds = draw(st.text("ds", min_size=ndim - listed, max_size=ndim - listed))
    return sa.Format(kinds + "c" * listed, draw(st.permutations(range(ndim))))


@st.composite
def tensors(draw, shapes=SHAPES):
    """A Tensor in any format, made from entries with duplicates and zeros, and its dense equal."""
    shape = tuple(draw(shapes))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    count = draw(st.integers(0, 30)) if all(shape) else 0
    coords = [rng.integers(0, max(extent, 1), count) for extent in shape]
    values = rng.integers(0, 100, count).astype(draw(st.sampled_from(DTYPES)))
    dense = np.zeros(shape, values.dtype)
    for entry in range(count):
        np.add.at(dense[None], (0, *(column[entry] for column in coords)), values[entry])
    return sa.tensor((values, coords), draw(formats(len(shape))), shape=shape), dense


def walk(T):
    """The entries, read from the levels as a kernel reads them."""
    nodes = [((), 0)]
    for mode, (pos, crd) in zip(T.format.order, T.levels, strict=True):
        extent = T.shape[mode]
        if crd is None:
            nodes = [((*path, c), p * extent + c) for path, p in nodes for c in range(extent)]
        elif pos is None:
            nodes = [((*path, crd[p]), p) for path, p in nodes]
        else:
            assert len(pos) == len(nodes) + 1
            nodes = [((*path, crd[q]), q) for path, p in nodes for q in range(pos[p], pos[p + 1])]
    assert [p for _, p in nodes] == list(range(T.nnz))
    return [path for path, _ in nodes]


def check(T, dense):
    paths = walk(T)
    assert paths == sorted(set(paths))
    rebuilt = np.zeros(T.shape, T.dtype)
    for path, value in zip(paths, T.values, strict=True):
        rebuilt.transpose(T.format.order)[path] = value
    np.testing.assert_array_equal(rebuilt, dense, strict=True)
    np.testing.assert_array_equal(T.to_numpy(), dense, strict=True)
    if T.ndim:
        assert list(zip(*(T.coords[mode] for mode in T.format.order), strict=True)) == paths
    for array in itertools.chain([T.values], *T.levels):
        if array is not None:
            assert array.flags.c_contiguous and array.flags.aligned and not array.flags.writeable
            assert array is T.values or array.dtype == T.index_dtype


def pattern(T):
    return set(zip(*T.coords, strict=True))


@settings(max_examples=400)
@given(tensors(), st.data())
def test_any_format_converts_to_any_other(case, data):
    T, dense = case
    check(T, dense)
    format = data.draw(formats(T.ndim))
    other = T.layout(format)
    check(other, dense)
    assert other.format == format and T.layout(format) is other
    assert pattern(T) <= pattern(other)
    if not format.levels.endswith("d"):
        assert pattern(T) == pattern(other)
    for depth, kind in enumerate(format.levels):
        if kind == "s":
            assert other.level_sizes[depth] == len({path[: depth + 1] for path in walk(other)})


@given(tensors())
def test_copies_are_writable_and_equal(case):
    T, dense = case
    check(pickle.loads(pickle.dumps(T)), dense)
    assert T.to_numpy().flags.writeable
    if T.ndim:
        array = T.to_scipy()
        expected = "coo" if T.ndim != 2 else "csc" if T.format == "csc" else "csr"
        assert array.format == expected and array.has_canonical_format and array.nnz == T.nnz
        check(sa.tensor(array), dense.astype(array.dtype))
        array.data[:] = 1
        check(T, dense)


@settings(max_examples=200)
@given(st.data())
def test_select_matches_einsum(data):
    letters = data.draw(st.text("ijk1", max_size=4))
    T, dense = data.draw(tensors(st.just([{"i": 2, "j": 3, "k": 3, "1": 1}[c] for c in letters])))
    output = "".join(data.draw(st.permutations(sorted(set(letters) - {"1"}))))
    axes = tuple(None if c == "1" else output.index(c) for c in letters)
    selected = T.select(axes)
    check(selected, np.einsum(f"{letters.replace('1', 'z')}->{output}", dense))
    assert selected.format.is_dense == (T.format.is_dense or not output)
    assert T.select(axes) is selected


@given(tensors())
def test_statistics_are_exact_when_small(case):
    T, _ = case
    coords = T.coords
    for size in range(1, T.ndim + 1):
        for modes in itertools.combinations(range(T.ndim), size):
            assert T.distinct(frozenset(modes)) == len(set(zip(*(coords[m] for m in modes), strict=True)))
    assert T.distinct(frozenset()) == min(T.nnz, 1)
    for mode, extent in enumerate(T.shape):
        d = np.bincount(coords[mode])
        assert T.skew(mode) == pytest.approx(extent * (d**2).sum() / T.nnz**2 if T.nnz else 1)
        assert T.heaviest(mode) == pytest.approx(d.max() / T.nnz if T.nnz else 0)


@pytest.mark.parametrize(("extent", "stride"), [(100, 1), (400, 1), (400, 2**32), (10**5, 1024)])
def test_distinct_is_estimated_closely(extent, stride):
    coords = np.random.default_rng(0).integers(0, extent, (3, 200_000)) * stride
    T = sa.tensor((np.ones(200_000), coords))
    exact = len(set(zip(coords[1].tolist(), coords[2].tolist(), strict=True)))
    assert T.distinct(frozenset({1, 2})) == pytest.approx(exact, rel=0.06)


@pytest.mark.parametrize("dtype", [*DTYPES, "g", "G"])
@pytest.mark.parametrize("shape", [(20, 30), (5, 6, 7)])
def test_many_duplicates_add_up_in_their_own_dtype(dtype, shape):
    rng = np.random.default_rng(2)
    coords = [rng.integers(0, extent, 2000).astype(np.int32) for extent in shape]
    values = (rng.integers(0, 2, 2000) * 64).astype(dtype)
    before = [array.copy() for array in (*coords, values)]
    dense = np.zeros(shape, dtype)
    np.add.at(dense, tuple(coords), values)
    T = sa.tensor((values, coords), shape=shape)
    check(T, dense)
    assert pattern(T) == set(zip(*coords, strict=True))
    assert all(map(np.array_equal, before, (*coords, values)))


def test_empty_fibres_are_not_counted_as_distinct():
    index = np.int32
    levels = [Level(index([0, 2]), index([0, 3])), Level(index([0, 0, 1]), index([2]))]
    assert sa.Tensor.trusted((4, 4), sa.Format("ss"), levels, np.ones(1)).distinct(frozenset({0})) == 1


@pytest.mark.thorough
@pytest.mark.parametrize(
    "shape",
    [
        (50, 60),
        (300, 2**20, 2**30),
        (9, 40, 5, 70),
        (3000, 10**6),
        (2**63 - 1,),
        (2**40, 3, 2**62),
        (2**31,) * 5,
        (3,) * 32,
        (2**20,) * 3,
    ],
)
@pytest.mark.parametrize("presorted", [False, True])
def test_sorting_at_any_width(shape, presorted):
    rng = np.random.default_rng(1)
    # Few distinct leading bits, so that keys tie and the later bits decide.
    coords = np.array([rng.choice(rng.integers(0, n, 9), 40_000) ^ rng.integers(0, 2, 40_000) for n in shape])
    coords = np.minimum(coords, np.array(shape)[:, None] - 1)
    if presorted:
        coords = coords[:, np.argsort(coords[-1], kind="stable")]
    values = rng.integers(-9, 9, 40_000)
    sums = {}
    for key, value in zip(map(tuple, coords.T.tolist()), values.tolist(), strict=True):
        sums[key] = sums.get(key, 0) + value
    T = sa.tensor((values, coords), shape=shape)
    found = zip(map(tuple, np.array(T.coords).T.tolist()), T.values.tolist(), strict=True)
    assert list(found) == sorted(sums.items())


@pytest.mark.parametrize(("extent", "dtype"), [(2**31 - 2, np.int32), (2**31 - 1, np.int64)])
def test_index_width(extent, dtype):
    T = sa.tensor(([1.0], [[1], [extent - 1]]), shape=(2, extent))
    assert T.index_dtype == T.levels[1].pos.dtype == T.levels[1].crd.dtype == dtype


def test_huge_shapes_cost_only_their_entries():
    n = 4 * 10**12
    T = sa.tensor(([1.0, 2.0], [[n - 1, 5], [7, n - 1]]), shape=(n, n))
    assert T.format == "dcsr" and T.to_scipy().format == "coo"
    assert T.layout(sa.Format("ss", (1, 0))).values.tolist() == [1.0, 2.0]
    assert T.skew(1) == n / 2 and T.select((0, 0)).nnz == 0
    with pytest.raises(SizeError, match="to_scipy"):
        T.to_numpy()
    for format in ("csr", "dense", "sd"):
        with pytest.raises(SizeError, match="format='csf'"):
            sa.tensor(T, format)


def test_derived_tensors_share_the_pattern_and_are_bounded():
    T = sa.tensor(np.arange(24.0).reshape(1, 2, 3, 4), "csf")
    single = T.astype("f4")
    assert T.astype(np.float32) is single and T.astype(float) is T and single.dtype == np.float32
    assert np.shares_memory(single.levels[3].crd, T.levels[3].crd)
    layouts = [sa.Format("ssss", order) for order in itertools.permutations(range(4))]
    with ThreadPoolExecutor(4) as pool:
        for other in pool.map(T.layout, layouts * 4):
            check(other, T.to_numpy())
    assert T.astype("f4") is not single
    assert len(pickle.dumps(T)) == len(pickle.dumps(sa.tensor(T.to_numpy(), "csf")))
    with pytest.raises(OperandError, match="23 entries"):
        T.with_values(np.ones(3))


def test_a_tensor_is_immutable_and_never_densified_silently():
    T = sa.tensor(np.eye(2), "csr")
    with pytest.raises(AttributeError):
        T.shape = (1, 4)
    with pytest.raises(OperandTypeError, match="to_numpy"):
        np.asarray(T)
    with pytest.raises(OperandTypeError, match=r"sparseauto\.tensor"):
        sa.Tensor(np.eye(2))
    dense = np.arange(6).reshape(2, 3)
    np.testing.assert_array_equal(np.asarray(sa.tensor(dense, sa.Format("dd", (1, 0)))), dense)
