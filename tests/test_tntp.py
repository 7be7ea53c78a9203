"""The traffic example on files as they come."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.tntp import TrafficError, read_network, read_trips
from traffic import Roads

# From 1 to 40: two parallel links with the times 10 + v and 20, then a constant one. The way
# through zone 2 is quicker, but closed to through traffic.
NETWORK = """<NUMBER OF LINKS> 5
<FIRST THRU NODE> 3
<END OF METADATA>

~ tail head capacity length time b power speed toll type ;
\t1\t7\t10\t1\t10\t1\t1\t0\t0\t1\t;
\t1\t7\t0\t1\t20\t0\t4\t0\t0\t1\t;
\t7\t40\t5\t1\t2\t0.5\t0\t0\t0\t1\t;
\t1\t2\t9\t1\t1\t0\t0\t0\t0\t1\t;
\t2\t40\t9\t1\t1\t0\t0\t0\t0\t1\t;
"""
TRIPS = """<END OF METADATA>
Origin \t1
    1 :  5.0;    2 : 0.0;   40 :  2.5e1;
Origin 2
    40 : 3;
Origin 40
"""
FORMS = {
    "as written": lambda text: text.encode(),
    "spaces": lambda text: text.replace("\t", "  ").encode(),
    "attached semicolons": lambda text: text.replace("\t;", ";").encode(),
    "no semicolons": lambda text: text.replace(";", "").encode(),
    "Windows": lambda text: text.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "comments": lambda text: text.replace("\n", " ~ café: 1\n").encode("cp1252"),
}


def roads(tmp_path, network=NETWORK, trips=TRIPS, form=FORMS["as written"]):
    (tmp_path / "net").write_bytes(form(network))
    (tmp_path / "trips").write_bytes(form(trips))
    return Roads(read_network(tmp_path / "net"), read_trips(tmp_path / "trips"))


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_file(form, tmp_path):
    model = roads(tmp_path, form=FORMS[form])
    flow = model.solve().x
    assert_allclose(flow, [10, 15, 25, 0, 3], atol=1e-6)
    assert_allclose(model.times(flow), [20, 20, 3, 1, 1], atol=1e-6)
    assert model.relative_gap(flow) < 1e-8
    assert model.relative_gap(np.array([25.0, 0, 25, 0, 3])) == pytest.approx(1 - 578 / 953)


def test_traffic_does_not_circle_on_free_links(tmp_path):
    network = "1 2 1 1 0 0 0\n2 1 1 1 0 0 0\n2 3 1 1 1 1 1"
    assert_allclose(roads(tmp_path, network, "Origin 1\n3 : 4").solve().x, [4, 0, 4], atol=1e-6)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"trips": "Origin 40\n1 : 2;"}, "origin 40 to destination 1"),
        ({"trips": "Origin 1\n99 : 2;"}, "origin 1 to destination 99"),
        ({"trips": "40 : 2;"}, "line 1: expected 'Origin"),
        ({"trips": "Origin 1\n40 : 2,5;"}, "line 2.*'2,5'"),
        ({"trips": "Origin 1\n40 : 1 200;"}, "line 2"),
        ({"trips": "Origin 1\n"}, "no trips"),
        ({"network": "1 2 3 4;"}, "line 1: a link needs"),
        ({"network": "1 2 0 1 1 0.15 4"}, "capacity"),
    ],
)
def test_errors_name_the_cause(files, cause, tmp_path):
    with pytest.raises(TrafficError, match=cause):
        roads(tmp_path, **files).solve()
