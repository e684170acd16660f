"""What the examples in docstrings may use without importing it."""

import os

# Test processes that share a core would spin on each other's BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import jax.numpy as jnp
import pytest

import jaxvi


@pytest.fixture(autouse=True)
def _names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jaxvi=jaxvi, sets=jaxvi.sets)
