"""New numbers compile nothing, and no cache ever serves old ones."""

import contextlib
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvi
from jaxvi import Problem, solve

LEVEL = 1.0


@contextlib.contextmanager
def compilations():
    events = []

    def listen(name, _seconds, **_):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_new_numbers_neither_trace_nor_compile():
    traces = []

    def f(x):
        traces.append(1)
        return jnp.array([1.0, 3]) * x

    with compilations() as first:
        solve(Problem(f, A=[1, 1], b=4.0), np.zeros(2), tol=1e-7, max_steps=50)
    with compilations() as later:
        for b in np.linspace(1, 9, 200).tolist():
            sol = solve(Problem(f, A=[1, 1], b=b), np.zeros(2), tol=1e-7 / b, max_steps=int(50 * b))
            assert_allclose(np.asarray(sol.x), [0.75 * b, 0.25 * b], atol=1e-6)
    assert first and not later
    assert len(traces) == 1


@pytest.mark.core
def test_fresh_closures_over_new_numbers_share_a_compilation():
    root = lambda t, c: solve(Problem(lambda x: t * x - c), np.zeros(2))
    root(3.0, np.ones(2))
    with compilations() as events:
        sol = root(2.0, np.array([8.0, 10]))
    assert not events
    assert_allclose(sol.x, [4, 5], atol=1e-6)


@pytest.mark.core
def test_changed_state_is_never_served_from_a_cache(monkeypatch):
    class Market:
        level = 0.0

        def f(self, x):
            return x + self.level

    array, table, settings, market = (
        np.zeros(1),
        {"level": 0.0},
        types.SimpleNamespace(v=0),
        Market(),
    )
    helper = jax.vmap(functools.partial(lambda table, x: x + table["level"], table))
    problem = Problem(lambda x: market.f(helper(x)) + LEVEL + array + settings.v)
    value = lambda: jaxvi.residual(problem, np.zeros(1))
    assert value() == 1
    changes = [
        lambda: monkeypatch.setitem(globals(), "LEVEL", 2.0),
        lambda: array.fill(1),
        lambda: table.update(level=1.0),
        lambda: setattr(settings, "v", 1),
        lambda: setattr(Market, "level", 1.0),
        lambda: setattr(market, "level", 2.0),
    ]
    for expected, change in enumerate(changes, start=2):
        change()
        assert value() == expected


@pytest.mark.core
def test_methods_can_be_jitted():
    x = jnp.array([3.0, 4])
    assert_allclose(jax.jit(jaxvi.sets.Ball(2.5).project)(x), [1.5, 2])
    assert_allclose(jax.jit(lambda r: jax.jit(jaxvi.sets.Ball(r).project)(x))(2.5), [1.5, 2])
    assert_allclose(jax.jit(jaxvi.Affine(jnp.eye(2), x))(x), [6, 8])
    system, start = jaxvi.solvers.prepare(jaxvi.Problem(lambda x: x - 1), jnp.zeros(1))
    solver = jaxvi.InexactADM(r=2.0)
    assert_allclose(jax.jit(solver.step)(system, solver.init(system, start)).x, [0.25])


@pytest.mark.parametrize("check", [jax.checking_leaks, lambda: jax.debug_nans(True)])
def test_jaxs_debugging_checks_find_nothing(check):
    def root(t):
        problem = jaxvi.Problem(lambda x: t * x - 6, jaxvi.sets.Box(0, 10 * t))
        return jaxvi.solve(problem, 0.0, solver=jaxvi.NewtonADM("semismooth")).x

    with check():
        assert_allclose(jax.vmap(jax.grad(root))(jnp.array([1.0, 2])), [-6, -1.5], rtol=1e-5)
