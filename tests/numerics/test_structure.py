"""The algebra of many coefficients, against dense NumPy and JAX's own Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxcens.numerics import linalg, newton
from jaxcens.numerics.arrowhead import Arrowhead
from jaxcens.numerics.design_products import SHARED

GROUPS = 9
RNG = np.random.default_rng(0)
WIDE = RNG.normal(size=(5, GROUPS))
CENTRES = RNG.normal(size=(3, GROUPS, 1))


def terms(lines):
    a, b, c = (x - centre for x, centre in zip(lines, CENTRES, strict=True))
    return -jnp.cosh(a + b / 2) - (b - c) ** 2 - jnp.cosh(c) - a**2


def origin(structure):
    return structure.coefficients([jnp.zeros((structure.groups, 1))] * 3)


@pytest.mark.parametrize("size", [2, 3, 4, 11])
def test_factors_solve_invert_and_see_what_is_not_definite(size, x64):
    root = np.random.default_rng(size).normal(size=(2, size, size + 3))
    matrices, vector = root @ root.swapaxes(1, 2), root[:, :, 0]
    factors = linalg.factor(jnp.asarray(matrices.T))
    np.testing.assert_allclose(
        factors.solve(jnp.asarray(vector.T)).T, np.linalg.solve(matrices, vector[..., None])[..., 0]
    )
    np.testing.assert_allclose(np.array(factors.inverse()).T, np.linalg.inv(matrices))
    np.testing.assert_allclose(np.einsum("kil,kjl->lij", *[factors.inverse_root()] * 2), np.linalg.inv(matrices))
    matrices[1] -= np.linalg.eigvalsh(matrices[1])[0] * np.eye(size)
    assert linalg.factor(jnp.asarray(matrices.T)).definite.tolist() == [True, False]


@pytest.mark.parametrize(
    ("designs", "linked"),
    [((SHARED, None, None), ()), ((WIDE, SHARED, None), (2, 7)), ((SHARED, WIDE, SHARED), ()), ((None,) * 3, (0, 4))],
    ids=["shared", "regression-under-a-penalty", "nothing-own", "nothing-common"],
)
def test_an_arrow_equals_the_dense_information(designs, linked, x64):
    marks = np.array(linked)[:, None, None] == np.arange(GROUPS)[:, None] if linked else None
    structure = Arrowhead(GROUPS, designs, marks)
    penalty = (lambda at: jnp.cosh(at[2][linked[0], None] - 2 * at[2][linked[1], None] + 1)) if linked else None
    flat, unflatten = ravel_pytree(origin(structure))

    def dense(x):
        return terms(structure.predictors(unflatten(x))).sum() - (penalty(unflatten(x)).sum() if linked else 0)

    @jax.jit
    def ours(params):
        _, score, information = structure.curvature(terms, params, penalty)
        inverse = structure.invert(information)
        columns = jax.vmap(lambda x: ravel_pytree(structure.apply(inverse.covariance(), unflatten(x)))[0])
        return ravel_pytree(inverse.solve(score))[0], columns(jnp.eye(len(flat))), inverse.definite

    step, covariance, definite = ours(unflatten(flat))
    expected = np.linalg.inv(-jax.jit(jax.hessian(dense))(flat))
    assert definite.all()
    np.testing.assert_allclose(covariance, expected, atol=1e-12)
    np.testing.assert_allclose(step, expected @ jax.jit(jax.grad(dense))(flat), atol=1e-12)


def test_normals_take_on_the_covariance(x64):
    structure = Arrowhead(GROUPS, (SHARED, None, None))
    flat, unflatten = ravel_pytree(origin(structure))

    @jax.jit
    def root(params):
        correlated = structure.correlating(structure.invert(structure.curvature(terms, params)[2]).covariance())
        return jax.jacfwd(lambda x: ravel_pytree(correlated(unflatten(x)))[0])(flat)

    found, hessian = root(unflatten(flat)), jax.jit(jax.hessian(lambda x: terms(unflatten(x)).sum()))(flat)
    np.testing.assert_allclose(found @ found.T, np.linalg.inv(-hessian), atol=1e-12)


def test_the_program_does_not_grow_with_the_coefficients(x64):
    def size(columns):
        def search(design):
            structure = Arrowhead(GROUPS, (design, SHARED, None))
            start = jnp.zeros((columns, 1)), jnp.zeros((1, 1)), jnp.zeros((GROUPS, 1))
            return newton.maximise(terms, start, jnp.ones((1, 1), bool), jnp.ones((1, 1)), structure=structure)

        return jax.jit(search).lower(np.ones((columns, GROUPS))).as_text().count("stablehlo.")

    # JAX 0.12 lowers a narrow design with two more operations than a wide one. Beyond 24 columns LAPACK is called too.
    assert size(8) >= size(12) == size(20)
    assert 1.2 * size(8) > size(40) == size(80) >= size(320)
