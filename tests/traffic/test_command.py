"""`jaxvi traffic`, from its arguments to its files."""

import argparse
import csv
import io
from pathlib import Path

import numpy as np
import pytest

from jaxvi.cli import traffic as command

FILES = {
    "links.csv": "from,to,capacity,time,b,power\n=A,Bé,1,1,1,1\n=A,Bé,1,2,1,1\n",
    "demand.csv": "origin,destination,demand\n=A,Bé,4\n",
    "nodes.csv": "node,x,y\n=A,0,0\nBé,1,1\n",
    "few.csv": "node,x,y\n=A,0,0\n",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text, encoding="utf-8")


def run(*words):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args([str(word) for word in words]))


@pytest.mark.parametrize(("options", "flow"), [([], 3), (["--system-optimum"], 17 / 6)])
def test_csv_on_the_screen(capsys, options, flow):
    assert run("links.csv", "demand.csv", *options) == 0
    out, err = capsys.readouterr()
    first, _ = csv.DictReader(io.StringIO(out))
    assert (first["from"], first["to"]) == ("'=A", "Bé")
    assert float(first["flow"]) == pytest.approx(flow)
    assert "Converged" in err


def test_tntp_output_and_a_map(data):
    stem = data / "tntp/SiouxFalls/SiouxFalls"
    inputs = (f"{stem}_net.tntp", f"{stem}_trips.tntp", "--nodes", f"{stem}_node.tntp")
    assert run(*inputs, "--gap", 1e-11, "-o", "flow.tntp", "--map", "map.png") == 0
    published = np.loadtxt(f"{stem}_flow.tntp", skiprows=1)
    np.testing.assert_allclose(np.loadtxt("flow.tntp", skiprows=1), published, rtol=1e-7)
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


def test_no_convergence_is_an_exit_code_and_no_file(capsys):
    assert run("links.csv", "demand.csv", "--max-rounds", 0, "-o", "flow.csv") == 3
    assert "Not converged" in capsys.readouterr().err
    assert not Path("flow.csv").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o links.csv", "would overwrite"),
        ("-o missing/flow.csv", "there is no folder"),
        ("-o flow.tntp", "ids that are integers"),
        ("--map map.png", "--map and --nodes go together"),
        ("--map map.doc --nodes nodes.csv", "end its name in"),
        ("-o flow.csv --map map.png --nodes few.csv", "few.csv: .* no position.* 'Bé'"),
        ("--distance-weight 1", "no length column"),
    ],
)
def test_bad_arguments_change_no_file(options, message):
    with pytest.raises(ValueError, match=message):
        run("links.csv", "demand.csv", *options.split())
    assert {path.name: path.read_text(encoding="utf-8") for path in Path().iterdir()} == FILES
