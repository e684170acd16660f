"""Projections against answers found another way, and the forms that their input can take."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import sqrtm
from scipy.optimize import brentq

from jaxvi import sets

INF = np.inf
LOWER, UPPER = np.array([-INF, 0, -1, 0.5]), np.array([0.2, INF, 1, 0.5])
CENTER, NORMAL = np.array([0.5, 0, -1, 0.2]), np.array([1.0, -2, 0, 0.5])

project = jax.jit(lambda domain, x: domain.project(x))
project_each = jax.jit(jax.vmap(project, (None, 0)))
smooth = jax.jit(lambda domain, x, mu: domain.smooth_project(x, mu))


def simplex_by_sorting(x, total=1.0):
    ordered = np.sort(x)[::-1]
    return np.maximum(x - np.max((np.cumsum(ordered) - total) / np.arange(1, len(x) + 1)), 0)


def ball_by_scaling(x):
    return CENTER + (x - CENTER) * min(1, 1.5 / np.linalg.norm(x - CENTER))


def l1_ball_by_bisection(x):
    shrink = lambda t: np.sign(x - CENTER) * np.maximum(np.abs(x - CENTER) - t, 0)
    excess = lambda t: np.abs(shrink(t)).sum() - 1.5
    return x if excess(0) <= 0 else CENTER + shrink(brentq(excess, 0, 1e3, xtol=1e-15))


def halfspace_by_least_squares(x):
    return x - np.linalg.lstsq(NORMAL[None], [max(NORMAL @ x - 0.3, 0)])[0]


def cone_by_eigenvalues(x):
    direction = x[1:] / np.linalg.norm(x[1:])
    frame = [np.r_[1, direction], np.r_[1, -direction]]
    return sum(max(x @ vector, 0) * vector / 2 for vector in frame)


def psd_by_square_root(x):
    matrix = (x.reshape(2, 2) + x.reshape(2, 2).T) / 2
    return (matrix + sqrtm(matrix @ matrix).real).ravel() / 2


def two_simplices(x):
    out = np.empty(4)
    out[[1]], out[[0, 2, 3]] = 2.0, simplex_by_sorting(x[[0, 2, 3]], 0.5)
    return out


CASES = {
    "reals": (sets.Reals(), lambda x: x),
    "nonnegative": (sets.NonNegative(), lambda x: np.maximum(x, 0)),
    "box": (sets.Box(LOWER, UPPER), lambda x: np.clip(x, LOWER, UPPER)),
    "simplex": (sets.Simplex(2), lambda x: simplex_by_sorting(x, 2)),
    "segments": (sets.Simplex([2, 0.5], segments=[1, 0, 1, 1]), two_simplices),
    "ball": (sets.Ball(1.5, CENTER), ball_by_scaling),
    "l1": (sets.L1Ball(1.5, CENTER), l1_ball_by_bisection),
    "halfspace": (sets.Halfspace(NORMAL, 0.3), halfspace_by_least_squares),
    "cone": (sets.SecondOrderCone(), cone_by_eigenvalues),
    "psd": (sets.PSDCone(), psd_by_square_root),
    "product": (
        sets.Product([sets.Box(0, 1), sets.Simplex()], sizes=[1, 3]),
        lambda x: np.r_[np.clip(x[0], 0, 1), simplex_by_sorting(x[1:])],
    ),
    "custom": (sets.Custom(lambda x: jnp.minimum(x, 1)), lambda x: np.minimum(x, 1)),
}
POINTS = np.random.default_rng(0).normal(size=(60, 4)) * np.repeat([0.2, 1, 10], 20)[:, None]
POINTS[:10] += CENTER

every_set = pytest.mark.parametrize(("domain", "reference"), CASES.values(), ids=CASES)


@every_set
def test_projection_matches_another_method(domain, reference):
    assert_allclose(project_each(domain, POINTS), [reference(x) for x in POINTS], atol=1e-9)
    assert domain.is_valid()


@every_set
def test_nan_comes_through(domain, reference):
    points = POINTS.copy()
    points[0, 2] = np.nan
    result = np.asarray(project_each(domain, points))
    assert np.isnan(result[0, 2])
    assert np.isfinite(result[1:]).all()
    assert np.isnan(smooth(domain, points[0], 0.1)[2])


@every_set
def test_smoothing_fades_with_mu(domain, reference):
    for x in POINTS[::4]:
        for mu in (1e-8, 1e-20):
            assert_allclose(smooth(domain, x, mu), reference(x), atol=5 * mu**0.5)


@every_set
def test_smoothed_point_lies_in_the_set(domain, reference):
    for x in POINTS[::4]:
        for mu in (1e-3, 100.0):
            point = np.asarray(smooth(domain, x, mu))
            assert_allclose(reference(point), point, atol=1e-8)


@every_set
def test_float32_stays_float32_under_strict_promotion(domain, reference):
    def everything(domain, x):
        bound = domain.bind(x)
        both = lambda x: bound.project(x) + bound.smooth_project(x, np.float64(0.1))
        structure = bound.pool(x), bound.tangent(x), bound.bounds(x), bound.equalities(x)
        return both(x), jax.jacrev(both)(x), structure

    with jax.numpy_dtype_promotion("strict"):
        shapes = jax.eval_shape(everything, domain, POINTS[0].astype(np.float32))
    assert {leaf.dtype for leaf in jax.tree.leaves(shapes)} == {np.dtype(np.float32)}


@every_set
def test_pooled_weights_leave_the_projection_alone(domain, reference):
    weights = np.array([1.0, 5, 2, 3])
    pooled = np.asarray(jax.jit(lambda w: domain.pool(w))(weights))
    assert (pooled >= weights).all()
    # The variational inequality that defines a projection holds in the weighted norm too.
    images = np.array([reference(x) for x in POINTS])
    angles = np.einsum("ik,ijk->ij", pooled * (POINTS - images), images[None] - images[:, None])
    assert angles.max() < 1e-7


@pytest.mark.parametrize("name", ["nonnegative", "simplex", "ball", "halfspace", "cone", "product"])
def test_integers_lists_and_pytrees(name):
    domain, reference = CASES[name]
    expected = reference(np.array([1.0, -2, 0, 3]))
    with jax.numpy_dtype_promotion("strict"):
        assert_allclose(domain.project([1, -2, 0, 3]), expected, atol=1e-12)
        assert_allclose(project(domain, np.array([[1, -2], [0, 3]])).ravel(), expected, atol=1e-12)
        tree = project(domain, {"a": 1, "b": (np.array([-2.0, 0]), 3.0)})
    assert_allclose(np.r_[tree["a"], *tree["b"]], expected, atol=1e-12)


def test_new_numbers_do_not_compile_again():
    traces = []

    @jax.jit
    def counted(domain, x):
        traces.append(1)
        return domain.project(x)

    for size, ids in ((1, [0, 0, 1]), (2.5, [1, 0, 0])):
        parts = sets.Ball(size), sets.Box(0, size), sets.Simplex(size, segments=ids)
        result = counted(sets.Product(*parts), (np.array([9.0]), 9.0, np.zeros(3)))
    assert len(traces) == 1
    assert_allclose(np.hstack(result), [2.5, 2.5, 2.5, 1.25, 1.25])


def test_parameters_can_be_batched():
    def both(size):
        x = jnp.array([3.0, 4.0])
        return sets.Box([0, size], [size, None]).project(x), sets.Ball(size).project(x)

    boxed, scaled = jax.jit(jax.vmap(both))(jnp.array([1.0, 10.0]))
    assert_allclose(boxed, [[1, 4], [3, 10]])
    assert_allclose(scaled, [[0.6, 0.8], [3, 4]])


@pytest.mark.parametrize(
    ("domain", "x", "expected"),
    [
        (sets.Box(), [INF, -INF], [INF, -INF]),
        (sets.Box(None, 1), [INF, -5.0], [1, -5]),
        (sets.Box((0, 1), (2, 3)), [9.0, -9.0], [2, 1]),
        (sets.Ball(0, [1, 2]), [1.0, 2.0], [1, 2]),
        (sets.Ball(0, [1, 2]), [5.0, 5.0], [1, 2]),
        (sets.Ball(INF), [1e300, 1.0], [1e300, 1]),
        (sets.Ball(5), [3e200, 4e200], [3, 4]),
        (sets.Ball(5e-200), [3e-190, 4e-190], [3e-200, 4e-200]),
        (sets.L1Ball(0), [1.0, -2.0], [0, 0]),
        (sets.L1Ball(INF), [1.0, -2.0], [1, -2]),
        (sets.L1Ball(1), [1e15, -1e15], [0.5, -0.5]),
        (sets.Halfspace([0, 0], 0), [1.0, 2.0], [1, 2]),
        (sets.Halfspace([1, 1], INF), [1.0, 2.0], [1, 2]),
        (sets.Halfspace([1e-200, 0], 1e-200), [3.0, 2.0], [1, 2]),
        (sets.SecondOrderCone(), [0.0, 0.0], [0, 0]),
        (sets.SecondOrderCone(), [-1.0, 1.0], [0, 0]),
        (sets.SecondOrderCone(), [2.0, 0.0], [2, 0]),
        (sets.SecondOrderCone(), [-2.0], [0]),
        (sets.PSDCone(), [-2.0], [0]),
        (sets.Simplex(), [7.0, 7.0], [0.5, 0.5]),
        (sets.Simplex(), [1e12 + 0.5, 1e12], [0.75, 0.25]),
        (sets.Simplex(), [-1e300, -1e300], [0.5, 0.5]),
        (sets.Simplex(), [-INF, -5.0], [0, 1]),
        (sets.Simplex(0), [3.0, 3.0], [0, 0]),
        (sets.Simplex(0), [-INF, -INF], [0, 0]),
    ],
)
def test_edges(domain, x, expected):
    assert_allclose(project(domain, np.array(x)), expected, rtol=1e-14)


def test_box_bounds_as_pytrees():
    x = {"p": np.array([-5.0, 5.0]), "q": (np.array([-5.0, 5.0]), 5.0)}
    box = sets.Box({"p": [0, None], "q": -1}, {"p": None, "q": (np.array([1, 2]), 3)})
    result = project(box, x)
    assert_array_equal(np.hstack(jax.tree.leaves(result)), [0, 5, -1, 2, 3])
    assert box.is_valid()
    per_player = project(sets.Box([0, 1], [2, 3]), (np.array([-5.0, 5.0, 1.0]), np.array([-5.0])))
    assert_array_equal(np.hstack(per_player), [0, 2, 1, 1])


class TestManySimplices:
    sizes = np.random.default_rng(1).integers(1, 11, 200)
    totals = np.random.default_rng(2).integers(0, 4, 200) / 2
    x = np.random.default_rng(3).normal(size=sizes.sum()).round(1)
    pieces = np.split(x, np.cumsum(sizes)[:-1])
    expected = np.concatenate(list(map(simplex_by_sorting, pieces, totals)))
    ids = np.repeat(np.arange(200), sizes)

    def test_sizes(self):
        domain = sets.Simplex(self.totals, sizes=self.sizes)
        assert_allclose(project(domain, self.x), self.expected, atol=1e-14)

    def test_traced_segments_in_any_order(self):
        order = np.random.default_rng(4).permutation(len(self.x))
        traced = jax.jit(lambda ids, x: sets.Simplex(self.totals, segments=ids).project(x))
        assert_allclose(traced(self.ids[order], self.x[order]), self.expected[order], atol=1e-14)

    def test_padded_rows_and_columns(self):
        present = np.arange(10) < self.sizes[:, None]
        padded, expected = np.full((200, 10), -INF), np.zeros((200, 10))
        padded[present], expected[present] = self.x, self.expected
        assert_allclose(project(sets.Simplex(self.totals), padded), expected, atol=1e-14)
        assert_allclose(
            project(sets.Simplex(self.totals, axis=0), padded.T).T, expected, atol=1e-14
        )
        interior = np.asarray(smooth(sets.Simplex(self.totals), padded, 0.1))
        assert_array_equal(interior > 0, present & (self.totals > 0)[:, None])
        assert_allclose(interior.sum(1), self.totals, atol=1e-13)

    @pytest.mark.parametrize("mu", [1e-14, 1e-2, 1e6])
    @pytest.mark.parametrize("scale", [1.0, 1e12])
    def test_smoothed_points_are_positive_and_add_up(self, mu, scale):
        totals = self.totals + 0.5
        point = np.asarray(smooth(sets.Simplex(totals, sizes=self.sizes), scale * self.x, mu))
        assert (point > 0).all()
        assert_allclose(np.bincount(self.ids, point), totals, rtol=1e-13)

    def test_structure(self):
        domain, x = sets.Simplex([1, 2], sizes=[2, 3]), np.array([1.0, 3, 2, 8, 5])
        assert_array_equal(domain.pool(x), [3, 3, 8, 8, 8])
        assert_allclose(domain.tangent(x), [-1, 1, -3, 3, 0], atol=1e-15)
        assert_array_equal(domain.equalities(x), [3, 13])
        assert_array_equal(domain.bounds(x), [[0] * 5, [INF] * 5])
        assert_array_equal(sets.Simplex(axis=0).equalities(np.array([[1.0, 2], [3, 4]])), [3, 5])


def test_smoothing_follows_the_central_path():
    x, mu = np.array([-1e9, -1.0, 0.0, 2.0]), 0.3
    point = smooth(sets.NonNegative(), x, mu)
    assert_allclose(point * (point - x), mu, rtol=1e-14)
    assert_allclose(smooth(sets.Box(None, 0), -x, mu), -point, rtol=1e-14)

    x = POINTS[25]
    point = smooth(sets.Simplex(2), x, mu)
    assert np.ptp(point - x - mu / point) < 1e-13

    matrix = x.reshape(2, 2) + x.reshape(2, 2).T
    point = smooth(sets.PSDCone(), matrix, mu)
    assert_allclose(point @ (point - matrix), mu * np.eye(2), atol=1e-13)

    point = np.asarray(smooth(sets.SecondOrderCone(), x, mu))
    slack = point - x
    jordan_product = np.r_[point @ slack, point[0] * slack[1:] + slack[0] * point[1:]]
    assert_allclose(jordan_product, [mu, 0, 0, 0], atol=1e-13)


def test_a_huge_point_is_smoothed_into_the_l1_ball():
    point = smooth(sets.L1Ball(), np.array([1e18, -1e18, 0, 5]), 1e-3)
    assert_allclose(point, [0.5, -0.5, 0, 0], atol=1e-12)


class TestProduct:
    parts = sets.Box([0, 0], 1), sets.Simplex(2, sizes=[2])
    x = np.array([-1.0, 3.0]), np.array([1.0, 0.0])
    expected = [0, 1, 1.5, 0.5]

    def test_every_spelling(self):
        (a, b), (u, v) = self.parts, self.x
        for domain, x in [
            (sets.Product(a, b), (u, v)),
            (sets.Product(a, b), [u, v]),
            (sets.Product([a, b]), (u, v)),
            (sets.Product({"p": a, "q": b}), {"p": u, "q": v}),
            (sets.Product(p=a, q=(b,)), {"p": u, "q": (v,)}),
            (sets.Product(sets.Product(a), b), ((u,), v)),
            (sets.Product([a, b], sizes=[2, 2]), np.r_[u, v]),
        ]:
            result = project(domain.bind(x), x)
            assert jax.tree.structure(result) == jax.tree.structure(x)
            assert_allclose(np.hstack(jax.tree.leaves(result)), self.expected)

    def test_structure_is_forwarded(self):
        domain = sets.Product(*self.parts)
        assert_array_equal(domain.pool(self.x), [[-1, 3], [1, 1]])
        assert_array_equal(domain.tangent(self.x), [[-1, 3], [0.5, -0.5]])
        assert_array_equal(domain.bounds(self.x), [[[0, 0], [0, 0]], [[1, 1], [INF, INF]]])
        assert_array_equal(domain.equalities(self.x), [-1])
        assert sets.Product(sets.Reals(), sets.Ball()).bounds(self.x) is None
        assert not sets.Product(sets.Reals(), sets.Ball(np.nan)).is_valid()


@pytest.mark.parametrize(
    ("domain", "shapes"),
    [
        (sets.Box(0, 1), None),
        (sets.Box(0, np.ones((2, 3))), (2, 3)),
        (sets.Box({"a": [0, 0], "b": [1]}), {"a": (2,), "b": (1,)}),
        (sets.Simplex(), None),
        (sets.Simplex(sizes=[2, 3]), (5,)),
        (sets.Ball(center=[1, 2]), (2,)),
        (sets.Halfspace([1, 2, 3], 0), (3,)),
        (sets.Product(sets.Box([0, 0]), sets.Reals()), None),
        (sets.Product(p=sets.Box([0, 0])), {"p": (2,)}),
        (sets.Product(sets.Reals(), sets.Ball(), sizes=[1, 2]), (3,)),
    ],
)
def test_template(domain, shapes):
    assert jax.tree.map(jnp.shape, domain.template()) == shapes


def test_binding_a_custom_set_exposes_what_it_closes_over():
    def bound_to(cap):
        return sets.Custom(lambda x: jnp.minimum(x, cap)).bind(jnp.zeros(2))

    batch = jax.vmap(bound_to)(jnp.array([1.0, 2.0]))
    assert_array_equal(jax.vmap(project, (0, None))(batch, np.array([0.0, 5])), [[0, 1], [0, 2]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sets.Box([0, 3], 2), r"lower is 3.0 and upper is 2.0 at index \[1\]"),
        (lambda: sets.Box({"a": 1}, {"a": 0}), "lower <= upper"),
        (lambda: sets.Box(INF), "lower < inf"),
        (lambda: sets.Box([0, 0], [1, 1, 1]), r"lower has shape \(2,\) and upper has shape \(3,\)"),
        (lambda: sets.Ball(-1), "radius must be at least 0, but got -1"),
        (lambda: sets.L1Ball(-1), "L1Ball: radius"),
        (lambda: sets.Simplex([1, -2]), "total must be at least 0, but got -2"),
        (lambda: sets.Simplex(axis=0, sizes=[1]), "one of axis, sizes and segments"),
        (lambda: sets.Simplex([1, 1, 1], sizes=[1, 2]), r"total has shape \(3,\)"),
        (lambda: sets.Simplex(sizes=[2, 0]), "simplex 1 no entry"),
        (lambda: sets.Simplex(sizes=[1.5]), "sizes must be a list of integers"),
        (lambda: sets.Simplex([1, 1], segments=[0, 2]), "ids from 0 to 1"),
        (lambda: sets.Simplex(segments=[0.5]), "segments must be integers"),
        (lambda: jax.jit(lambda i: sets.Simplex(segments=i))(np.arange(2)), "one total for each"),
        (lambda: sets.Halfspace([0, 0], -1), "normal is zero and offset is -1"),
        (lambda: sets.Product(sets.Reals(), sizes=[1, 2]), "sizes has 2 entries"),
        (lambda: jax.jit(lambda: sets.Box(1, 0))(), "lower is 1.0"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sets.Box("low"), "lower must be a real number"),
        (lambda: sets.Ball(None), "radius must be a real number"),
        (lambda: sets.Product(sets.Reals, sets.Reals()), "expected one or more sets"),
        (lambda: sets.Custom(3), "projection must be a function"),
    ],
)
def test_parameters_of_the_wrong_type_are_named(build, message):
    with pytest.raises(TypeError, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "good", "bad"),
    [
        (lambda t: sets.Box(t, [1, 2]), 1.0, 1.5),
        (sets.Ball, 0.0, -1.0),
        (sets.Simplex, 0.0, -1.0),
        (lambda t: sets.Simplex([1, t], sizes=[2, 0]), 0.0, 1.0),
        (lambda t: sets.Halfspace([t, 0], -1), 1.0, 0.0),
    ],
)
def test_traced_bad_parameters_and_nan_are_invalid(build, good, bad):
    valid = jax.jit(jax.vmap(lambda t: build(t).is_valid()))(np.array([good, bad, np.nan]))
    assert valid.tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        (sets.Box([0, 0]), r"lower has shape \(2,\), but x has shape \(3,\)"),
        (sets.Box(upper={"a": 1}), "upper has shape"),
        (sets.Ball([1, 2, 3]), "radius must be a scalar"),
        (sets.L1Ball(center=[0, 0]), "center has shape"),
        (sets.Halfspace([1, 1], 0), "normal has shape"),
        (sets.Simplex(sizes=[2, 2]), "cover 4 entries, but x has 3"),
        (sets.Simplex([1, 2]), r"total has shape \(2,\)"),
        (sets.Simplex(axis=1), "with an axis 1"),
        (sets.PSDCone(), "Expected a square matrix"),
        (sets.Product(sets.Reals(), sets.Reals()), "give sizes="),
        (sets.Product(sets.Reals(), sets.Reals(), sizes=[1, 1]), "add up to 2, but x has 3"),
        (sets.Custom(lambda x: x[:2]), r"returned shape \(2,\)"),
    ],
)
def test_binding_names_a_shape_that_does_not_fit(domain, message):
    with pytest.raises(ValueError, match=message):
        domain.bind(jnp.zeros(3))


def test_importing_is_light():
    # With a platform that does not exist, the import fails if it starts a device.
    code = (
        "import sys, jax; jax.config.update('jax_platforms', 'absent'); import jaxvi.sets;"
        "assert not {'scipy', 'optax'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
