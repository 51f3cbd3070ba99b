"""Tables and edge lists as pandas, R, networkx and spreadsheets save them."""

import numpy as np
import pytest

import sparseauto as sa
from sparseauto.errors import FileError

pytestmark = pytest.mark.filterwarnings("error")

TABLE = [[0.5, 2.5], [2.5, 1500]]
GRAPH = [[0, 2, 0], [0, 0, 3], [0, 0, 0]]
PATTERN = [[0, 1, 0], [0, 0, 1], [0, 0, 0]]


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        # pandas
        ("a.csv", ",a,b\n0,0.5,2.5\n1,2.5,1500\n", TABLE),
        ("a.csv", ",0,1\n7,0.5,2.5\n3,2.5,1500\n", TABLE),
        ("a.csv", ",2019,2020\n0,0.5,2.5\n1,2.5,1500\n", TABLE),
        ("a.csv", ',a,b\nNew York,0.5,2.5\n"Smith, J; #2",2.5,1500\n', TABLE),
        ("a.csv", "gene,a,b\nTP53,0.5,2.5\nNA,2.5,1500\n", TABLE),
        ("a.csv", "when,a,b\n2024-01-01 10:00:00,0.5,2.5\n2024-01-02 10:00:00,2.5,1500\n", TABLE),
        ("a.csv", ",,a,b\nx,1,0.5,2.5\nx,2,2.5,1500\n", TABLE),
        ("a.csv", ",Unnamed: 0,a,b\n0,0,0.5,2.5\n1,1,2.5,1500\n", TABLE),
        ("a.txt", "\t0\t1\n0\t0.5\t2.5\n1\t2.5\t1500\n", TABLE),
        ("a.tsv", "room\ta\tb\nRoom 101\t0.5\t2.5\nRoom 102\t2.5\t1500\n", TABLE),
        ("a.txt", ",a,b\n0,1,2\n1,3,4\n", [[1, 2], [3, 4]]),
        ("a.csv", ",0\n0,1.5\n1,2.5\n", [[1.5], [2.5]]),
        ("a.csv", ",a,b\n0,True,False\n", [[1, 0]]),
        ("a.csv", ",source,target,weight\n0,0,1,2\n1,1,2,3\n", GRAPH),
        # R
        ("a.csv", '"","V1","V2"\n"1",0.5,2.5\n"2",2.5,1500\n', TABLE),
        ("a.csv", '"";"V1";"V2"\n"1";0,5;2,5\n"2";2,5;1500\n', TABLE),
        ("a.csv", '"","3","5"\n"4",0.5,2.5\n"9",2.5,1500\n', TABLE),
        ("a.txt", '"V1" "V2"\n"1" 0.5 2.5\n"2" 2.5 1500\n', TABLE),
        ("a.txt", '"mpg" "top speed"\n"Mazda RX4" 0.5 2.5\n"Fiat 128" 2.5 1.5e+03\n', TABLE),
        ("a.txt", '"1" "2"\n"1" 0.5 2.5\n"2" 2.5 1500\n', TABLE),
        ("a.txt", '"x"\n"1" 4\n"2" Inf\n', [[4], [np.inf]]),
        ("a.tsv", "V1\tV2\n1\t0.5\t2.5\n2\t2.5\t1500\n", TABLE),
        ("a.txt", '"from" "to" "weight"\n"1" 0 1 2\n"2" 1 2e+00 3\n', GRAPH),
        ("a.edges", '"V1" "V2"\n"1" 0 1\n"2" 1 2\n', PATTERN),
        # networkx
        ("a.edges", "0 1 {}\n1 2 {}\n", PATTERN),
        ("a.txt", "0 1 {'weight': 2.0}\n1 2 {'weight': np.float64(3.0)}\n", GRAPH),
        ("a.csv", "0,1,{'weight': 2, 'c': 'a #b'}\n1,2,{'x': {'weight': 9}, 'weight': np.int64(3)}\n", GRAPH),
        ("a.edgelist", "0 1 {'color': 'red; dark'}\n1 2 {'weight': 1}\n", PATTERN),
        # columns of an edge list
        ("a.csv", "weight,target,source\n2,1,0\n3,2,1\n", GRAPH),
        ("a.csv", "Id,Source,Target,Type,Label,Weight\ne0,0,1,Directed,,2\ne1,1,2,Directed,x y,3\n", GRAPH),
        ("a.txt", "kind dst src\nfriend 1 0\nfoe 2 1\n", PATTERN),
        ("a.csv", "source,target,timestamp\n0,1,1700000000\n1,2,1700000001\n", PATTERN),
        ("a.csv", "source,target,cost\n0,1,2\n1,2,3\n", GRAPH),
        ("a.csv", "source,target,weight\n0,1,\n1,2,\n", PATTERN),
        ("a.edges", "Karate club\nsource target\n0 1\n1 2\n", PATTERN),
        # empty columns
        ("a.csv", ",0.5,,2.5,\n,2.5,,1500,\n", TABLE),
        ("a.csv", "Title,,,\n,a,none,b\n,0.5,,2.5\n,2.5,,1500\n", TABLE),
        ("a.tsv", "0.5\t\t2.5\n2.5\t\t1500\n", TABLE),
        ("a.tns", ",1,,2,5.5\n", [[0, 5.5]]),
        # thousands
        ("a.csv", '0.5,2.5\n2.5,"1,500"\n', TABLE),
        ("a.csv", '"0,5","2,5"\n"2,5","1.500,0"\n', TABLE),
        ("a.csv", "0,5;2,5\n2,5;1.500\n", TABLE),
        ("a.csv", "0,5;2,5\n2,5;1\N{NARROW NO-BREAK SPACE}500\n", TABLE),
        ("a.tsv", "0.5\t2.5\n2.5\t1'500\n", TABLE),
        ("a.txt", "0.5 2.5\n2.5 1,500.00\n", TABLE),
        ("a.csv", '"1,234,567","1,000"\n', [[1234567, 1000]]),
    ],
)
def test_the_numbers_alone_are_read(read, name, content, expected):
    assert read(name, content).to_numpy().tolist() == expected


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "1,2,\n4,5,6\n", "line 1: a field is empty"),
        ("a.csv", "1,2,3\n4,5,\n", "line 2: a field is empty"),
        ("a.csv", ",2,3\n4,5,6\n", "line 1: a field is empty"),
        ("a.csv", ",a,b\n0,,1.5\n1,2,3\n", "line 2: a field is empty"),
        ("a.txt", "1.5\t2\t3\n4\t\t6\n", "line 2: a field is empty"),
        ("a.csv", "a,b,c\n" + "1,,3\n" * 500 + "1,2,3\n", "line 2: a field is empty.*line 502"),
        ("a.csv", "1,2,\n" * 500 + "1,2,3\n", "line 1: a field is empty"),
        ("a.csv", "source,target,weight\n0,1,\n1,2,3\n", "line 2: a field is empty"),
        ("a.csv", "from,to,weight\n" + "0,1,\n" * 500 + "1,2,3\n", "line 2: a field is empty"),
        ("a.txt", '"a" "b"\n"1" 1 NA\n', "line 2: 'NA' marks a missing value"),
        ("a.csv", '1,"1,234"\n', "line 1: .* decimals or thousands"),
        ("a.tns", "1 1 1.234\n2 2 1,5\n", "line 1: .* decimals or thousands"),
        ("a.csv", "1;2,5\n1.5;1\n", "is not a number with a decimal"),
        ("a.csv", "x\n1,5\n2,5\n", "line 1: the header does not match"),
        ("a.csv", "1,x,3\n", "line 1: expected numbers, but found 'x'"),
        ("a.csv", "gene,a,b\nTP53,about 1,2\nMYC,3,4\n", "line 2: .* has text among its fields"),
        ("a.edges", "0 1 {'weight': 'heavy'}\n", "line 1: 'heavy' is not a number"),
        ("a.edges", "0 1 {}\n1 2 {'weight': 2\n", "line 2"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_fault_is_reported_at_its_own_line(read, name, content, message):
    with pytest.raises(FileError, match=message):
        read(name, content)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.edges", "a b\nb c\n0 1\n1 2\n"),
        ("a.txt", "a b\nb c\n0 1\n1 2\n"),
        ("a.edges", "a b 1.5\n0 1 2.5\n"),
        ("a.edges", "a b {}\n0 1 {}\n"),
        ("a.edges", "0 1\n1 bob\n"),
        ("a.edges", "n0 1\nn1 2\n"),
        ("a.edges", "(0, 0) (0, 1) {}\n"),
        ("a.txt", "alice bob\nbob carol\n"),
        ("a.csv", "source,target\nalice,bob\n"),
        ("a.csv", "u,v,w\nalice,bob,1\nbob,carol,2\n"),
        ("a.csv", "x,y,1\ny,z,2\n3,4,5\n"),
        ("a.tns", "alice bob 1.0\n1 1 2.0\n"),
        ("a.tns", "alice likes bob 1.0\nbob likes eve 2.0\n"),
    ],
)
def test_nodes_with_names_are_never_dropped_as_titles(read, name, content):
    with pytest.raises(FileError, match="not names; number them"):
        read(name, content)


@pytest.mark.parametrize(
    ("name", "content", "entries", "settled"),
    [
        ("a.txt", "4 3\n0 1\n1 2\n2 3\n", 4, {True: 3, False: 4}),
        ("a.edges", "3 3 2\n0 1 5\n1 2 5\n", 3, {True: 2, False: 3}),
        ("a.txt", "3 2\n0 1 0.5\n1 2 0.5\n", 2, {True: 2}),
        ("a.edges", "3\n0 1\n1 2\n", 2, {True: 2}),
        ("a.edges", "alice bob\n0 1\n1 2\n", 2, {True: 2}),
        ("a.csv", "0,1\n5,6\n", 4, {True: 2, False: 4}),
        ("a.csv", "2,2\n5,6\n7,8\n", 6, {True: 4, False: 6}),
        ("a.csv", "gene,2019,2020\nTP53,5,6\n", 4, {True: 2, False: 4}),
        ("a.txt", "a b\n1 0.5 2.5\n2 2.5 1.5\n", 4, {True: 4}),
    ],
)
def test_a_doubtful_first_line_is_settled_by_header(read, name, content, entries, settled):
    with pytest.warns(UserWarning, match="line 1: .*header=True") as doubts:
        assert read(name, content).nnz == entries
    assert doubts[0].filename.endswith("conftest.py"), "a warning points at the caller"
    assert {header: read(name, content, header=header).nnz for header in settled} == settled


@pytest.mark.parametrize(
    ("content", "message", "expected"),
    [
        ("from,to,miles,fare\n0,1,5,6\n1,2,7,8\n", "no column is named weight", PATTERN),
        (",a,kind,b\n0,0.5,x,2.5\n1,2.5,y,1500\n", "text are left out: 'kind'", TABLE),
        ("name,a,b\nx,0.5,2.5\nTotal,2.5,1500\n\n", "line 3: .* row of totals", TABLE),
    ],
)
def test_a_choice_among_columns_or_rows_is_not_silent(read, content, message, expected):
    with pytest.warns(UserWarning, match=message):
        assert read("a.csv", content).to_numpy().tolist() == expected


@pytest.mark.parametrize("separator", [",", "\t", ";"])
def test_what_pandas_writes(tmp_path, separator):
    pandas = pytest.importorskip("pandas")
    values = np.random.default_rng(0).normal(size=(300, 3)) * 1000
    indexes = [
        None,
        [f'row "{n}", kept' for n in range(300)],
        pandas.date_range("2024", periods=300, freq="h"),
    ]
    for index in indexes:
        for columns in (None, ["a", "b c", "d,e"], [2019, 2020, 2021]):
            pandas.DataFrame(values, index, columns).to_csv(tmp_path / "a.csv", sep=separator)
            np.testing.assert_array_equal(sa.read(tmp_path / "a.csv").to_numpy(), values)


def test_what_networkx_writes(tmp_path):
    networkx = pytest.importorskip("networkx")
    for graph in (networkx.karate_club_graph().to_directed(), networkx.gnm_random_graph(20, 150, 0, True)):
        for write in (networkx.write_edgelist, networkx.write_weighted_edgelist):
            write(graph, tmp_path / "a.edgelist.gz")
            found = sa.read(tmp_path / "a.edgelist.gz").to_numpy()
            np.testing.assert_array_equal(found, networkx.to_numpy_array(graph))
