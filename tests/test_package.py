"""Importing the package is light, and its outer layers use only public names."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxvi
from jaxvi.cli import main

PACKAGE = Path(jaxvi.__file__).parent
OUTER = ("models", "traffic", "plot", "cli")


def test_import_starts_no_device_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxvi
assert {name: jax.config.values[name] for name in before} == before
assert not {"scipy.sparse", "matplotlib", "optax", "tqdm"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # This fails once a device has started.
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"jaxvi {jaxvi.__version__}\n"


def test_outer_layers_use_only_the_public_core():
    for path in PACKAGE.rglob("*.py"):
        if path.relative_to(PACKAGE).parts[0].removesuffix(".py") not in OUTER:
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxvi."):
                is_public = node.module in ("jaxvi.sets", "jaxvi.solvers")
                assert is_public or node.module.split(".")[1] in OUTER, (path.name, node.module)
