"""Results as CSV, TNTP, GeoJSON, OMX and DataFrames."""

import csv
import io
import json

import numpy as np
import pytest

from jaxvi import traffic
from jaxvi.traffic.files import writers


def roads(**changes):
    """Constant times, so that every number of the result is exact."""
    links = {"free_flow_time": [1.5, 2, np.inf], "toll": [1, 0, 0], "capacity": 8, "b": 0}
    return traffic.Network([1, 2, 1], [2, 3, 3], demand={(1, 3): 4}, **links | changes)


def test_flow_files_keep_the_columns_of_the_first_release():
    result = traffic.assign(roads())
    rows = ["1,2,4.0,2.5,1.5", "2,3,4.0,2.0,2.0", "1,3,0.0,inf,inf"]
    assert result.as_text().splitlines() == ["from,to,flow,cost,time", *rows]
    tntp = "From\tTo\tVolume\tCost\n1\t2\t4.0\t2.5\n2\t3\t4.0\t2.0\n1\t3\t0.0\tinf\n"
    assert result.as_text("tntp") == tntp
    named = traffic.assign(roads(link_id=["x", "y", "z"], preload=3), limit=9).as_text()
    assert named.splitlines()[:2] == ["from,to,flow,cost,time,delay,link_id", rows[0] + ",0.0,x"]


def test_dataframe():
    classes = {"car": traffic.VehicleClass([4]), "bus": traffic.VehicleClass([1], pce=2)}
    result = traffic.assign(roads(link_id=["007", "b", "c"], preload=[2, 0, 0]), classes=classes)
    assert result.to_dataframe().iloc[0].to_dict() == {
        **{"from": 1, "to": 2, "flow": 6, "cost": 2.5, "time": 1.5, "capacity": 8},
        **{"flow_over_capacity": 1, "flow_car": 4, "flow_bus": 1, "link_id": "007"},
    }


def test_geojson(tmp_path):
    positions, name = {1: (0, 0), 2: (1, 0), 3: (1, 2)}, '"}]é'
    result = traffic.assign(roads(link_id=[name, 2, 3], positions=positions, crs="EPSG:3735"))
    result.write(tmp_path / "flows.geojson")
    written = json.loads((tmp_path / "flows.geojson").read_text(), parse_constant=pytest.fail)
    first, second, closed = written["features"]
    assert second["geometry"] == {"type": "LineString", "coordinates": [[1, 0], [1, 2]]}
    assert (first["properties"]["link_id"], first["properties"]["flow"]) == (name, 4)
    assert closed["properties"]["time"] is None
    assert written["crs"]["properties"]["name"] == "urn:ogc:def:crs:EPSG::3735"
    with pytest.raises(ValueError, match="no coordinates"):
        traffic.assign(roads()).as_text("geojson")


def test_skims_as_csv_and_as_omx_that_its_own_library_opens(tmp_path):
    import openmatrix

    skims = traffic.assign(roads(length=[3, 4, 5])).skims()
    skims.write(tmp_path / "skims.csv")
    assert (tmp_path / "skims.csv").read_text().splitlines() == [
        "origin,destination,time,cost,length,toll",
        *("1,1,0.0,0.0,0.0,0.0", "1,3,3.5,4.5,7.0,1.0", "3,1,inf,inf,inf,inf"),
        "3,3,0.0,0.0,0.0,0.0",
    ]
    skims.write(tmp_path / "skims.omx")
    with openmatrix.open_file(tmp_path / "skims.omx") as file:
        assert (file.shape(), file.mapping("zone")) == ((2, 2), {1: 0, 3: 1})
        values = {name: file[name][0, 1] for name in file.list_matrices()}
    assert values == {"time": 3.5, "cost": 4.5, "length": 7, "toll": 1}


def test_ids_stay_text_in_a_spreadsheet():
    risky, safe = (
        ["=1+1", "+41", "-x", "@a", "007", "1E5", "3-4", "Mar 1", 10**16],
        [12, "Marl, Ost"],
    )
    ids = risky + safe
    network = traffic.Network(ids, ids[::-1], free_flow_time=1, demand={}, link_id=ids)
    text = traffic.assign(network).as_text()
    rows = list(csv.DictReader(io.StringIO(text)))
    expected = [f"'{node}" for node in risky] + [str(node) for node in safe]
    assert [row["from"] for row in rows] == [row["link_id"] for row in rows] == expected


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    target = tmp_path / "flows.csv"
    target.write_text("old")
    with pytest.raises(OSError, match="flows.csv"), writers.replacing(target) as partial:
        partial.write_text("half")
        raise OSError(28, "No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
