"""GMNS folders: a small one of our own, and the specification's examples."""

import csv
from collections import defaultdict

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse import csgraph

from jaxvi import traffic
from tests.traffic.files.samples import FOLDER, write_folder

LINK, NODE = FOLDER["link"], FOLDER["node"]


@pytest.fixture
def gmns(tmp_path):
    def write_and_read(options=None, **changes):
        return traffic.read_gmns(write_folder(tmp_path, **changes), **options or {})

    return write_and_read


def with_column(table, heading, *cells):
    rows = zip(table.splitlines(), (heading, *cells), strict=True)
    return "".join(f"{row},{cell}\n" for row, cell in rows)


def test_values(gmns):
    network = gmns()
    assert (network.tail.tolist(), network.head.tolist()) == ([1, 2, 1, 3], [2, 3, 3, 2])
    assert network.link_id.tolist() == ["a 1", "b", "c", "b"]
    assert network.free_flow_time.tolist() == [1, 4, 9, 4]
    assert network.capacity.tolist() == [1000, 600, np.inf, 600]
    assert (network.zones.tolist(), network.zone_nodes) == ([1], {10: [1], 30: [3]})
    assert (network.turns, network.positions[3]) == ({(1, 2, 3): 0.5}, (8.52, 47.31))
    result = traffic.assign(network)
    (path,) = result.paths
    assert (path.origin, path.destination, path.nodes, path.flow) == (10, 30, [1, 2, 3], 100.5)
    assert path.time == pytest.approx(5.5, rel=1e-3)
    assert result.skims().zones.tolist() == [10, 30]


@pytest.mark.parametrize(
    ("config", "options", "minutes"),
    [
        (None, {}, 1),
        ("long_length,speed\nmile,km/h", {}, 1.609344),
        ("long_length,speed\nkilometers,meters per second", {}, 1000 / 3600),
        ("long_length,speed\n,kph", {}, 1),
        ("long_length,speed\nkm,", {}, 1),
        ("long_length,speed\nfurlong,mph", {"length_unit": "km"}, 1 / 1.609344),
        (None, {"length_unit": "m", "speed_unit": "km/h"}, 0.001),
    ],
)
def test_units(gmns, config, options, minutes):
    assert gmns(options, config=config).free_flow_time[0] == pytest.approx(minutes)


def test_metres_that_pass_for_miles_are_found_by_the_coordinates(gmns):
    link = "from_node_id,to_node_id,length,free_speed,capacity\n1,3,76,50,900\n"
    node = NODE.replace("8.52,47.31", "8.501,47.30")
    with pytest.warns(UserWarning, match="link.csv, line 2: length contradicts its unit"):
        gmns(config=None, link=link, node=node, movement=None)


def test_the_columns_of_dtalite_override_where_they_are_filled(gmns):
    link = with_column(LINK, "VDF_fftt1,VDF_cap1,VDF_alpha1,VDF_beta1", "7,80,1,2", ",,,", ",50,,")
    network = gmns(link=link)
    assert network.free_flow_time.tolist() == [7, 4, 9, 4]
    assert network.capacity.tolist() == [80, 600, 50, 600]
    assert (network.b[:2].tolist(), network.power[:2].tolist()) == ([1, 0.15], [2, 4])


def test_only_a_centroid_stops_paths_and_a_zone_may_have_several_nodes(gmns):
    def flow(*rows):
        node = "\n".join(["node_id,zone_id,node_type", *rows])
        return traffic.assign(gmns(node=node, movement=None)).flow.tolist()

    assert flow("1,10,", "2,20,", "3,30,") == [100.5, 100.5, 0, 0]
    assert flow("1,10,", "2,20,centroid", "3,30,") == [0, 0, 100.5, 0]
    assert flow("1,10,", "2,10,", "3,30,") == [0, 100.5, 0, 0]
    assert flow("1,10,centroid", "2,10,", "3,30,") == [100.5, 100.5, 0, 0]


def test_movements_ban_the_other_exits_and_tell_parallel_links_apart(gmns):
    network = gmns(link=LINK + "d,2,3,true,,1,60,900,1\n")
    assert network.turns == {(0, 1): 0.5, (0, 3): np.inf}
    assert traffic.assign(network).flow.tolist() == [100.5, 100.5, 0, 0, 0]


def test_names_and_keywords_as_people_type_them(tmp_path):
    write_folder(tmp_path, node=f"```csv\n{NODE.replace('centroid', 'Ｃｅｎｔｒｏｉｄ')}```\n")
    for name in FOLDER:
        (tmp_path / f"{name}.csv").rename(tmp_path / f"{name.title()}.CSV")
    network = traffic.read_gmns(tmp_path)
    assert (network.zones.tolist(), network.demand.tolist()) == ([1], [100.5])
    assert (network.turns, network.crs) == ({(1, 2, 3): 0.5}, "EPSG:4326")


def test_links_that_are_not_for_cars_are_closed(gmns):
    link = with_column(LINK, "allowed_uses", '"WALK, BIKE"', "ALL", "")
    assert gmns(link=link).free_flow_time.tolist() == [np.inf, 4, 9, 4]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"link": with_column(LINK, "toll", 0, 50, "")}, "line 3: toll is money"),
        ({"link": with_column(LINK, "VDF_PHF1", 1, 0.9, 1)}, "'VDF_PHF1' could change"),
        ({"link": with_column(LINK, "allowed_uses", "", "", "hov3")}, "line 4: .* exclude cars"),
        ({"movement": with_column(FOLDER["movement"], "capacity", 300)}, "'capacity' could change"),
    ],
)
def test_what_is_not_modelled_is_named(gmns, changes, message):
    with pytest.warns(UserWarning, match=message):
        gmns(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"link": LINK.replace("c,1,3", "c,1,4")}, "link.csv, line 4: to_node_id 4 is not in"),
        ({"link": LINK.replace("2,30,600", "2,,600")}, "link.csv, line 3: length and free_speed"),
        ({"link": LINK.replace("c,1", "b,1")}, "link.csv, line 4: link_id 'b' is there twice"),
        ({"node": NODE + "2,,0,0,,\n"}, "node.csv, line 5: node_id 2 is there twice"),
        ({"config": "long_length\nell"}, "config.csv, line 2: long_length 'ell' is not a known"),
        ({"demand": "o,d,volume\n10,2,5"}, "demand.csv, line 2: zone 2 has trips but no node"),
        ({"demand": "o,d,volume\n10,30,"}, "demand.csv, line 2: volume is empty in every row"),
        ({"movement": FOLDER["movement"].replace("a 1", "c")}, "movement.csv, line 2: .* 'c'"),
    ],
)
def test_broken_folders(gmns, changes, message):
    with pytest.raises(ValueError, match=message):
        gmns(**changes)


def test_lima_in_the_dialect_of_dtalite(data):
    folder = data / "gmns/Lima-DTALite"
    with pytest.raises(ValueError, match="zone 149 has trips but no node.*skip_unknown_zones=True"):
        traffic.read_gmns(folder)
    flow = traffic.assign(traffic.read_gmns(folder, skip_unknown_zones=True), 1e-6).flow

    tables = ((folder / f"{name}.csv").read_text() for name in ("node", "link", "demand"))
    nodes, links, demand = (list(csv.DictReader(text.splitlines())) for text in tables)
    number = {node["node_id"]: k for k, node in enumerate(nodes)}
    tail, head = (
        np.array([number[row[f"{end}_node_id"]] for row in links]) for end in ("from", "to")
    )
    names = ("length", "free_speed", "VDF_cap1", "VDF_alpha1", "VDF_beta1")
    length, speed, capacity, alpha, beta = (np.array([float(r[n]) for r in links]) for n in names)
    time = 60 * length / speed * (1 + alpha * (flow / capacity) ** beta)
    is_centroid = np.array([node["node_type"] == "centroid" for node in nodes])
    zone_of = np.array([node["zone_id"] for node in nodes])
    members = {zone: np.flatnonzero(zone_of == zone) for zone in set(zone_of)}
    members |= {
        zone: np.flatnonzero((zone_of == zone) & is_centroid) for zone in zone_of[is_centroid]
    }

    wanted, least, sent = defaultdict(list), 0, defaultdict(float)
    for origin, destination, trips in (row.values() for row in demand):
        if origin != destination and "149" not in (origin, destination):
            wanted[origin].append((destination, float(trips)))
            sent[origin] += float(trips)
            sent[destination] -= float(trips)
    for origin, rows in wanted.items():
        usable = ~is_centroid[tail] | np.isin(tail, members[origin])
        graph = sparse.csr_array((time[usable], (tail[usable], head[usable])), (len(nodes),) * 2)
        distance = csgraph.dijkstra(graph, indices=members[origin], min_only=True)
        least += sum(trips * distance[members[zone]].min() for zone, trips in rows)
    assert 0 <= flow @ time / least - 1 <= 1e-6
    surplus = np.bincount(tail, flow, len(nodes)) - np.bincount(head, flow, len(nodes))
    for zone, trips in sent.items():
        assert surplus[members[zone]].sum() == pytest.approx(trips, abs=1e-8)
        surplus[members[zone]] = 0
    assert_allclose(surplus, 0, atol=1e-8)


def test_lima_says_that_its_lengths_contradict_its_units(data):
    folder = data / "gmns/Lima"
    with pytest.warns(UserWarning, match="length contradicts its unit.*length_unit='foot'"):
        traffic.read_gmns(folder, skip_unknown_zones=True)
    network = traffic.read_gmns(folder, length_unit="foot", skip_unknown_zones=True)
    dialect = traffic.read_gmns(data / "gmns/Lima-DTALite", skip_unknown_zones=True)
    assert_allclose(network.free_flow_time, dialect.free_flow_time, rtol=1e-6)
    assert_allclose(network.capacity, dialect.capacity)
    assert (network.link_id[0], len(network.zones)) == ("1 100002", 0)


def test_the_interchange_has_no_demand_and_bans_its_u_turns(data):
    with pytest.warns(UserWarning, match="capacity is given for no link"):
        network = traffic.read_gmns(data / "gmns/Freeway_Interchange", length_unit="foot")
    assert network.turns == dict.fromkeys([(4, 13, 4), (9, 13, 9), (11, 13, 10)], np.inf)
    (path,) = traffic.assign(network.replace(demand={(4, 1): 10})).paths
    assert path.nodes == [4, 13, 10, 5, 1]
