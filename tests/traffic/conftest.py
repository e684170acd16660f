import functools

import pytest

from jaxvi import traffic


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
