"""The tests' environment, and what examples in docstrings may use without importing it."""

import os

# Test processes that share a core would spin on each other's BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import jax.numpy as jnp
import pytest

import jaxvi

# The tests spend their time compiling, and this halves it where XLA has the option.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(autouse=True)
def _names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jaxvi=jaxvi, sets=jaxvi.sets)
