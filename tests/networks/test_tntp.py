"""TNTP files as they come."""

import csv
import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vicvx
from vicvx.problems import read_tntp

# From 1 to 40: two parallel links with the times 10 + v and 20, then a constant one. The way
# through zone 2 is quicker, but closed to through traffic.
NETWORK = """<NUMBER OF LINKS> 5
<FIRST THRU NODE> 3
<END OF METADATA>

~ tail head capacity length time b power speed toll type ;
\t1\t7\t10\t1\t10\t1\t1\t0\t20\t1\t;
\t1\t7\t0\t5\t20\t0\t4\t0\t0\t1\t;
\t7\t40\t5\t1\t2\t0.5\t0\t0\t0\t2\t;
\t1\t2\t9\t1\t1\t0\t0\t0\t0\t1\t;
\t2\t40\t9\t1\t1\t0\t0\t0\t0\t1\t;
"""
TRIPS = """<TOTAL OD FLOW> 33
<END OF METADATA>
Origin \t1
    1 :  5.0;    2 : 0.0;   40 :  2.5e1;
Origin 2
    40 : 3;
Origin 40
"""
NODES = "Node\tX\tY\t;\n1\t-96.5\t43\t;\n7\t2\t3\t;\n"
HEADING = "tail head capacity length time b power speed toll type"


def saved(text, delimiter, **options):
    """As a spreadsheet saves it, with all rows equally long."""
    rows, file = [line.split("\t") for line in text.split("\n")], io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, **options)
    writer.writerows(row + [""] * (13 - len(row)) for row in rows)
    return file.getvalue().encode("utf-8-sig")


def with_columns(order, heading=HEADING):
    """A heading may be a list of names, which tabs then separate."""
    names, gap = (heading.split(), " ") if isinstance(heading, str) else (heading, "\t")
    rows = [line.split() for line in NETWORK.splitlines()[5:]]
    lines = ["\t".join(row[i] for i in order) for row in rows]
    return "\n".join(["<FIRST THRU NODE> 3", "~" + gap.join(names[i] for i in order), *lines, ""])


FORMS = {
    "as written": lambda text: text.encode(),
    "spaces": lambda text: text.replace("\t", "  ").encode(),
    "two tabs": lambda text: text.replace("\t", "\t\t").encode(),
    "attached semicolons": lambda text: text.replace("\t;", ";").encode(),
    "no semicolons": lambda text: text.replace(";", "").encode(),
    "Windows": lambda text: text.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "DOS": lambda text: text.encode() + b"\x1a",
    "padded": lambda text: text.encode() + bytes(8),
    "comments": lambda text: text.replace("\n", " ~ café: 1\n").encode("cp1252"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "commas": lambda text: text.replace("\t", ",").encode(),
    "a title": lambda text: f"Our town: 2 zones\n\n{text}".encode(),
    "no tilde": lambda text: text.replace("~", "").encode(),
    "decimal commas": lambda text: text.replace(".", ",").encode(),
    "a sentence": lambda text: text.replace("\n\t7", "\n~ the toll and time to 7\n\t7").encode(),
    "remarks": lambda text: text.replace("\t;", "\t;\tas it was counted on day 2").encode(),
    "saved with tabs": lambda text: saved(text, "\t", quoting=csv.QUOTE_ALL),
    "saved with commas": lambda text: saved(text, ","),
    "saved with semicolons": lambda text: saved(text.replace(".", ","), ";"),
    "saved with both commas": lambda text: saved(text.replace(".", ","), ","),
}
UNCOUNTED = NETWORK.replace("<NUMBER OF LINKS> 5", "")


@pytest.fixture
def read(tmp_path):
    def read(network=NETWORK, trips=TRIPS, nodes=None, form=FORMS["as written"], **weights):
        texts = {"net": network, "trips": trips} | ({"node": nodes} if nodes else {})
        for name, text in texts.items():
            (tmp_path / name).write_bytes(form(text))
        return read_tntp(*(tmp_path / name for name in texts), **weights)

    return read


def flows(roads):
    result = vicvx.solve(roads.F, roads.X, jac=roads.jac)
    assert result.success, result.message
    return result.x


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_file(form, read):
    roads = read(nodes=NODES, form=FORMS[form])
    assert roads.positions == {1: (-96.5, 43), 7: (2, 3)}
    assert_allclose(flows(roads), [10, 15, 25, 0, 3], atol=1e-8)
    assert_allclose(roads.F(flows(roads)), [20, 20, 3, 1, 1])
    assert roads.link_type.tolist() == [1, 1, 2, 1, 1]


@pytest.mark.parametrize(
    "heading",
    [
        HEADING,
        "init_node term_node capacity length free_flow_time b power speed toll link_type",
        "FromNode ToNode Capacity_vph Length_km fftt(min) Alpha Beta Speed Toll LinkType",
        "Init node,Term node,Capacity (veh/h),Length,Free Flow Time,B,Power,Speed limit,Toll,Type",
    ],
)
@pytest.mark.parametrize("seed", range(4))
def test_columns_are_read_by_their_names(heading, seed, read):
    order = np.random.default_rng(seed).permutation([0, 1, 2, 4, 5, 6, 8, 9, 3, 7][: 7 + seed])
    network = with_columns(order, heading.split(",") if "," in heading else heading)
    for text in (network, network.replace("\t", " ")):
        roads, clean = read(text, toll_weight=1), read(toll_weight=1)
        assert_allclose(roads.F(np.arange(5.0)), clean.F(np.arange(5.0)))
        assert_allclose([roads.tail, roads.head], [clean.tail, clean.head])


@pytest.mark.parametrize("gap", ["\t", " ", ","])
@pytest.mark.parametrize("edit", [[], ["1 0"], ["1", "1"]])
def test_no_row_may_lose_or_gain_a_field(edit, gap, read):
    lines = with_columns(range(10)).split("\n")
    for row, place in np.ndindex(5, 10):
        fields = lines[2 + row].split()
        edited = gap.join([*fields[:place], *edit, *fields[place + 1 :]])
        if edit != ["1 0"] or gap == " " or place not in (7, 9):  # speeds and types may be words
            with pytest.raises(vicvx.InputError, match=f"net, line {3 + row}"):
                read("\n".join([*lines[: 2 + row], edited, *lines[3 + row :]]))


def test_the_jacobian_is_that_of_the_times(read):
    roads = read("1 2 3 1 2 0.15 4\n1 2 5 1 3 1 0.5\n1 2 1 1 1 1 0", "Origin 1\n2 : 4")
    x, h = np.array([2.0, 1, 1]), 1e-6
    assert_allclose(roads.jac(x).diagonal(), (roads.F(x + h) - roads.F(x - h)) / (2 * h), rtol=1e-6)
    assert np.isfinite(roads.jac(0 * x).data).all()


def test_weights_of_toll_and_length(read):
    """The parallel links cost 10 + v + 20 toll_weight + length_weight and 20 + 5 length_weight."""
    assert flows(read(toll_weight=0.1, length_weight=0.25))[0] == pytest.approx(9)
    stated = f"<TOLL FACTOR> 0.1\n<DISTANCE FACTOR> 0.25\n{NETWORK}"
    assert flows(read(stated))[0] == pytest.approx(9)
    assert flows(read(stated, toll_weight=0))[0] == pytest.approx(11)


def test_a_column_of_speeds_is_not_taken_for_tolls(read):
    network = NETWORK.replace("toll type", "critical_speed lanes")
    assert flows(read(network, toll_weight=0.1))[0] == pytest.approx(10)


def test_an_infinite_time_closes_a_link(read):
    roads = read(NETWORK.replace("\t20\t0\t4", "\tinf\t0.15\t4"))
    assert_allclose(flows(roads), [25, 0, 25, 0, 3])


@pytest.mark.parametrize("time", ["0.0", ""])
def test_a_link_with_no_capacity_and_no_time_is_open_and_takes_none(time, read):
    roads = read(NETWORK.replace("\t20\t0\t4", f"\t{time}\t0.15\t4"))
    assert_allclose(flows(roads), [0, 25, 25, 0, 3])
    assert roads.F(flows(roads))[1] == 0


def test_node_numbers_may_be_huge(read):
    roads = read(NETWORK.replace("\t40", "\t2146237932"), TRIPS.replace("40", "2146237932"))
    assert_allclose(flows(roads), [10, 15, 25, 0, 3], atol=1e-8)


def test_nodes_written_as_decimals_and_a_pair_that_stands_twice(read):
    assert read(trips="Origin 1.0\n4.0e1 : 2; 40 : 3;").demand == {(1, 40): 5}


@pytest.mark.parametrize(
    ("files", "warning", "links"),
    [
        ({"network": UNCOUNTED + "\t40\t1\t9\t0.8"}, "net, line 11: .*cut short.*left out", 5),
        ({"network": UNCOUNTED + "\t40\t1\t9\t1\t1\t0\t4\t3"}, "line 11: .*as far as it goes", 6),
        ({"network": NETWORK.replace("LINKS> 5", "LINKS> 8")}, "declares 8 links but holds 5", 5),
        ({"trips": TRIPS + "1 : 0; 2 :"}, "trips, line 8: .*cut short", 5),
        ({"trips": TRIPS.replace("33", "40")}, "declares 40 trips but holds 33", 5),
    ],
)
def test_a_file_that_is_cut_short_is_read_with_a_warning(files, warning, links, read):
    with pytest.warns(UserWarning, match=warning):
        roads = read(**files)
    assert roads.tail.size == links
    assert roads.demand == {(1, 1): 5, (1, 40): 25, (2, 40): 3}


def test_positions_by_their_names(read):
    assert read(nodes="lat,name,node,lon\n43,Main St,1,-96.5").positions == {1: (-96.5, 43)}


@pytest.mark.parametrize("heading", ["", "Node\tX\tY\t;\n"])
def test_positions(heading, read):
    assert read(nodes=f"{heading}1 -96.5 43 ;\n7\t2\t3").positions == {1: (-96.5, 43), 7: (2, 3)}


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"trips": "Origin 40\n1 : 2;"}, "origin 40 to destination 1"),
        ({"trips": "Origin 1\n99 : 2;"}, "origin 1 to destination 99"),
        ({"trips": "40 : 2;"}, "trips, line 1: expected 'Origin"),
        ({"trips": "Origin 1\n40 : 2,500;"}, "line 2.*'2,500'"),
        ({"trips": "Origin 1\n40 : 1 200;"}, "line 2"),
        ({"trips": "Origin 1\n40 : -1;"}, "line 2.*at least 0"),
        ({"trips": "Origin 1\n"}, "no trips"),
        ({"trips": "Origin 1\n40 : 1;\n<b>Origin 2</b>\n40 : 1;"}, "line 3"),
        ({"nodes": "Node X Y"}, "no nodes"),
        ({"network": "~ nothing"}, "no links"),
        ({"network": "1 2 3 4;"}, "net, line 1: there are 4 fields, and no heading"),
        ({"network": "1 2 3 4\n" + UNCOUNTED}, "line 1: there are 4 fields"),
        ({"network": "1 2 3 4 0.15 4 0 0 1"}, "9 fields, and no heading"),
        (
            {"network": with_columns([0, 1, 2, 3, 4, 6])},
            "line 2: the heading has 0 columns for the B",
        ),
        ({"network": with_columns([0, 1, 2, 2, 4, 5, 6])}, "has 2 columns for the capacity"),
        ({"network": with_columns([0, 1, 2, 4, 5, 6]), "length_weight": 1}, "no column of lengths"),
        (
            {"network": NETWORK.replace(" speed", "")},
            "line 6: there are 10 fields, but line 5 has 9",
        ),
        ({"network": NETWORK.replace("\t20\t0", "\t2,5\t0")}, "line 7, free flow time.*'2,5'"),
        ({"nodes": "1 2 3\n4 5 000 6\n"}, "node, line 2: .*gap inside a number"),
        ({"network": "1 2 0 1 1 0.15 4"}, "line 1: .*capacity above zero"),
        ({"network": "1.5 2 1 1 1 0.15 4"}, "node number"),
        ({"network": "1 2 1 1 nan 0.15 4"}, "line 1, free flow time"),
        ({"network": NETWORK.replace("\t10\t1\t1\t0", "\t\t1\t1\t0")}, "line 6, free flow time"),
        ({"network": NETWORK.replace("\t10\t1\t1\t0", "\t\t\t1\t1\t0")}, "line 6: .*missing"),
        ({"network": TRIPS}, "is this a trips file"),
        ({"network": "PK\3\4\0\0packed"}, "unpack it"),
        ({"nodes": "1 2 3\n4 5\n"}, "node, line 2"),
        ({"toll_weight": -1}, "toll_weight"),
    ],
)
def test_errors_name_the_cause(files, cause, read):
    with pytest.raises(vicvx.InputError, match=cause):
        flows(read(**files))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(vicvx.InputError, match=r"cannot read .*nowhere"):
        read_tntp(tmp_path / "nowhere", tmp_path / "trips")
