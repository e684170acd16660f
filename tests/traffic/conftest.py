import functools

import pytest

from jaxvi import traffic

REGION = {
    "_paths.search._ARCS_WORTH_SHARING": 0,
    "_paths.search._VERTICES_FOR_EACH_CUT": 3,
    "_paths.search._CELLS_AT_ONCE": 500,
    "_paths.pieces._MOST_DENSE_CELLS": 0,
    "_paths.pieces._LISTS_AT_ONCE": 20,
    "_paths.padded._ENTRIES_AT_ONCE": 100,
    "_solve.rounds._OPTIONS_AT_ONCE": 40,
}


@pytest.fixture(scope="session")
def load(data):
    """Read a network of the public collection by the name of its folder."""

    @functools.cache
    def read(name):
        folder = data / "tntp" / name
        weights = {"toll_weight": 0.02, "distance_weight": 0.04} if "Chicago" in name else {}
        files = (next(folder.glob(pattern)) for pattern in ("*_net.tntp", "*_trips.tntp"))
        return traffic.read_tntp(*files, **weights)

    return read


@pytest.fixture(params=["as a town", "as a region"])
def sharing(request, monkeypatch):
    """Also treat a small network as a region: sparse, in long pieces, and block by block."""
    if request.param == "as a region":
        for name, value in REGION.items():
            monkeypatch.setattr(f"jaxvi.traffic.{name}", value)
