"""Solves a batch on four devices: `python -m tests.on_devices [PORT RANK]`, with two ranks."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import multihost_utils
from numpy.testing import assert_allclose

import jaxvi

jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 1:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
assert jax.device_count() == 4


def nearest(slope, c):
    problem = jaxvi.Problem(lambda x: slope * x - c, jaxvi.sets.NonNegative())
    return jaxvi.solve(
        problem, jnp.zeros(c.shape), solver=jaxvi.NewtonADM("semismooth"), tol=1e-10
    ).x


def loss(slope, c):
    x = jaxvi.batch(nearest, (None, 0), chunk_size=2)(slope, c)
    return x.sum(), x


gather = lambda x: multihost_utils.process_allgather(x, tiled=True)
c = np.random.default_rng(0).normal(size=(13, 3))
expected = np.maximum(c, 0) / 2
gradient, x = jax.jit(jax.grad(loss, has_aux=True))(2.0, c)
assert_allclose(gather(x), expected, atol=1e-9)
assert_allclose(gradient.addressable_data(0), -expected.sum() / 2)

x = jaxvi.batch(nearest, (None, 0))(2.0, c[:12])
assert [len(shard.data) for shard in x.addressable_shards] == [3] * jax.local_device_count()
assert_allclose(gather(x), expected[:12], atol=1e-9)

if jax.process_count() == 1:
    # Systems large enough for jaxlib to spread its LAPACK calls over threads, on every device.
    wide = np.random.default_rng(0).normal(size=(400, 100))
    assert_allclose(jaxvi.batch(nearest, (None, 0))(2.0, wide), np.maximum(wide, 0) / 2, atol=1e-9)
    assert_allclose(jaxvi.batch(jnp.sin, chunk_size=2)(c), np.sin(c))
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("items",))
    sharded = jax.device_put(c[:12], jax.NamedSharding(mesh, jax.P("items")))
    assert_allclose(jax.jit(jax.vmap(nearest, (None, 0)))(2.0, sharded), expected[:12], atol=1e-9)
    assert_allclose(jaxvi.batch(jnp.sin)(sharded), np.sin(c[:12]))
    nested = jaxvi.batch(jaxvi.batch(jnp.sin))
    assert_allclose(nested(c), np.sin(c))

    # `jax.make_mesh` has explicit axes.
    mesh = jax.make_mesh((2, 2), ("items", "spare"))
    sharded = jax.device_put(c[:12], jax.NamedSharding(mesh, jax.P("items")))
    assert_allclose(jaxvi.batch(jnp.sin)(sharded), np.sin(c[:12]))
    with jax.set_mesh(mesh):
        gradient, x = jax.grad(loss, has_aux=True)(jnp.array(2.0), sharded)
        assert x.sharding.spec[0] == "items"
        assert_allclose(x, expected[:12], atol=1e-9)
        assert_allclose(gradient, -expected[:12].sum() / 2)
        assert_allclose(jax.jit(jaxvi.batch(lambda v: 2.5 * v))(c), 2.5 * c)
        with pytest.raises(ValueError, match="explicit mesh axis.*jaxvi.batch"):
            jax.vmap(nearest, (None, 0))(2.0, sharded)
        with pytest.raises(ValueError, match="devices has 1 entries.*has 4"):
            jaxvi.batch(jnp.sin, devices=jax.devices()[:1])(c)

    def in_own_shard_map(t, check_vma):
        scaled = jaxvi.batch(lambda v: jnp.sin(t * v))
        specs = {"in_specs": jax.P("items"), "out_specs": jax.P("items")}
        return jax.shard_map(scaled, mesh=mesh, check_vma=check_vma, **specs)(sharded).sum()

    slope = jax.jit(jax.grad(in_own_shard_map), static_argnums=1)
    assert_allclose(slope(0.0, False), c[:12].sum())
    with pytest.raises(ValueError, match="check_vma=False"):
        slope(0.0, True)
