"""A kernel gives the same results in NumPy as under XLA, which is the oracle here."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jaxcens as jc
from jaxcens.runtime import compiling
from jaxcens.runtime.compiling import KERNELS, Effort, Kernel
from jaxcens.runtime.in_numpy.primitives import ELEMENTWISE, OF_WHOLE_ARRAYS
from jaxcens.runtime.in_numpy.programs import InNumpy
from jaxcens.runtime.in_numpy.translating import translate

RANDOM = np.random.default_rng(0)
AWKWARD = np.array([0, -0.0, 1, -1, 0.5, 2.5, -2.5, 0.3, 7, 1e300, -1e300, np.inf, -np.inf, np.nan])
INTEGERS = np.array([0, 1, -1, 7, -7, 31, 32, 2**31 - 1, -(2**31) + 1], np.int32)
CUBE, PLACES = RANDOM.normal(size=(3, 4, 5)), np.array([2, 0, 9, -9, 2, -1])
ONE = "abs sign floor ceil round exp exp2 expm1 log log1p sqrt rsqrt cbrt square sinh cosh tanh asin acos atan"
ONE += " asinh acosh atanh neg is_finite logistic erf erfc erf_inv"
TWO = "add sub mul div max min eq ne lt le gt ge pow atan2"
BITS = "add mul div rem bitwise_and bitwise_or bitwise_xor shift_left shift_right_logical shift_right_arithmetic"


def pairs(names, x):
    return [getattr(lax, name)(*jnp.meshgrid(x, x)) for name in names.split()]


def loops(x):
    def halve(state):
        return state[0] + 1, lax.cond(state[0] % 2 == 0, lambda: state[1] / 2, lambda: state[1] - x[0])

    return (
        lax.while_loop(lambda state: state[0] < 5, halve, (0, x)),
        lax.scan(lambda total, row: (total + row * x[1], (total, 1.0)), jnp.zeros((4, 5)), x, reverse=True),
        lax.map(lambda i: lax.switch(i, [jnp.sin, jnp.cos, jnp.tan], x), jnp.arange(-1, 4)),
        lax.scan(lambda total, row: (total + row, total), 0.0, x[:0, 0, 0]),
    )


CASES = {
    "one operand": (lambda x: [getattr(lax, name)(x) for name in ONE.split()], AWKWARD),
    "two operands": (lambda x: pairs(TWO, x), AWKWARD),
    "float32": (lambda x: [*pairs(TWO, x), x**3, lax.erf(x), lax.logistic(x)], np.float32([0.5, 2, -3, np.inf])),
    "powers": (lambda x: [*(x**k for k in (-3, -1, 0, 1, 2, 5)), lax.pow(x, jnp.full(14, 3)), jnp.rint(x)], AWKWARD),
    "gamma": (lambda x: [special.gammaln(x), special.digamma(x), special.polygamma(2, x), x % 0.7], np.exp(CUBE)),
    "signed": (lambda x: [*pairs(BITS, x), ~x], INTEGERS),
    "unsigned": (lambda x: pairs(BITS, x), INTEGERS.astype(np.uint32)),
    "conversions": (lambda x: [x.astype(t) for t in (bool, "i4", "i8", "u4", "f4")] + [x.view("i8")], AWKWARD),
    "neighbours": (lambda x: lax.nextafter(x, 0 * x) - x, CUBE),
    "choices": (lambda x: [lax.select_n((x > 0) + (x > 1).astype(int), x, -x, x * x), lax.clamp(0.0, x, 1.0)], CUBE),
    "reductions": (
        lambda x: [f(y, 0) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin) for y in (x, x[:9])],
        AWKWARD,
    ),
    "of nothing": (lambda x: [x[:0].sum(0), x[:0].max(0, initial=-jnp.inf), (x > 0).any(1), (x > 0).all((0, 2))], CUBE),
    "running": (
        lambda x: [
            f(x, axis=1, reverse=backwards)
            for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin, lax.cumlogsumexp)
            for backwards in (False, True)
        ],
        CUBE,
    ),
    "products": (lambda x: [jnp.einsum("abc,adc->dab", x, x), x[0] @ x[1].T, x[0, 0] @ x[0, 1]], CUBE),
    "shapes": (
        lambda x: [
            jnp.concatenate([x, jnp.ones((3, 1, 5))], 1)[::2, ::-1].T.reshape(5, -1),
            jnp.stack(jnp.unstack(x, axis=1), 2),
            jnp.split(x, [1, 3], 2),
            jnp.tile(x[0], (2, 3)),
            lax.pad(x, 7.0, [(1, 2, 0), (-1, 1, 2), (0, -2, 1)]),
            jnp.broadcast_to(x[:, :1, None, 0], (2, 3, 4, 5)) + lax.broadcasted_iota(float, (2, 3, 4, 5), 2),
            jnp.broadcast_to(x[0, 0], (5, 5)).T.sum(0),
            jax.grad(lambda y: (y * y[0]).sum())(x),
        ],
        CUBE,
    ),
    "sorts": (lambda x: [jnp.sort(x), jnp.argsort(x), lax.sort((x > 0, -x, x * 2), num_keys=2)], AWKWARD[1:]),
    "windows": (
        lambda i: [
            (lax.dynamic_slice(CUBE, (k, 1, k), (2, 2, 2)), lax.dynamic_update_slice(CUBE, CUBE[:1, :2], (k, k, k)))
            for k in i
        ],
        PLACES,
    ),
    "gathers": (
        lambda i: [
            *(jnp.asarray(CUBE).at[at].get(mode=mode) for mode in ("clip", "fill") for at in (i, np.s_[:, i, i])),
            jnp.take(CUBE, i.reshape(2, 3), 1, mode="clip"),
            jnp.take_along_axis(jnp.asarray(CUBE), jnp.resize(i, (3, 2, 5)), 1),
            jax.vmap(lambda row, k: lax.dynamic_slice(row, (k, k), (2, 3)))(CUBE, i[:3]),
        ],
        PLACES,
    ),
    "scatters": (
        lambda i: [
            *(
                getattr(jnp.asarray(CUBE).at[:, i], how)(jnp.arange(6.0)[:, None], mode=mode)
                for how in ("add", "multiply", "max", "min")
                for mode in ("clip", "drop")
            ),
            jnp.asarray(CUBE).at[i[:4], 1:3].set(3.0),
            jax.vmap(lambda row, k: row.at[k].set(-1.0))(jnp.asarray(CUBE), i[:3]),
        ],
        PLACES,
    ),
    "loops": (loops, CUBE),
}


def names_in(jaxpr):
    inner = (names_in(x) for equation in jaxpr.eqns for x in jax.extend.core.jaxprs_in_params(equation.params))
    return {equation.primitive.name for equation in jaxpr.eqns}.union(*inner)


@pytest.mark.parametrize("case", CASES)
def test_each_primitive_gives_what_xla_does(x64, case):
    function, x = CASES[case]
    translated = pickle.loads(pickle.dumps(translate(jax.jit(function).trace(x).jaxpr)))
    for i, (found, wanted) in enumerate(zip(translated(x), jax.tree.leaves(jax.jit(function)(x)), strict=True)):
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype), i
        if found.dtype.kind == "f":
            np.testing.assert_allclose(found, wanted, rtol=1e3 * np.finfo(found.dtype).eps, err_msg=str(i))
        else:
            np.testing.assert_array_equal(found, wanted, err_msg=str(i))


def test_those_cases_hold_every_rule(x64):
    seen = set().union(*(names_in(jax.make_jaxpr(function)(x).jaxpr) for function, x in CASES.values()))
    assert {*ELEMENTWISE, *OF_WHOLE_ARRAYS} <= seen


def test_what_numpy_cannot_do_or_would_do_slowly_is_compiled():
    def runs_in_numpy(function):
        kernel = Kernel(lambda _, x: function(x))
        assert np.isfinite(kernel(np.eye(3))).all()
        return isinstance(KERNELS.get(kernel, np.eye(3)).run, InNumpy)

    assert runs_in_numpy(jnp.sin)
    assert not runs_in_numpy(jnp.linalg.cholesky)
    assert not runs_in_numpy(lambda x: lax.fori_loop(0, 10**5, lambda _, y: jnp.sin(y), x))


def test_a_long_search_or_very_many_calls_go_over_to_xla():
    def counting():
        kernel = Kernel(lambda _, end: lax.while_loop(lambda i: i < end, lambda i: i + 1, 0))
        return kernel, lambda: KERNELS.is_kept(kernel._replace(effort=Effort.QUICK), 1)

    count, is_compiled = counting()
    assert (count(2000), is_compiled()) == (2000, False)
    assert (count(10**7), is_compiled()) == (10**7, True)
    count, is_compiled = counting()
    assert ({int(count(2000)) for _ in range(50)}, is_compiled()) == ({2000}, True)


@pytest.mark.parametrize(
    "how",
    [
        {"dist": "weibull", "quantities": ["mean", "reliability(50)"]},
        {"dist": "lognormal", "method": "quadrature", "interval": "hpd"},
        {"dist": "gamma", "method": "mps"},
    ],
)
def test_whole_fits_agree(monkeypatch, how):
    def numbers():
        sample, options = jc.Type2(n=23, r=16).observe(jc.datasets.bearings()), dict(how)
        estimates = jc.fit(options.pop("dist"), sample, **options).to_dict()["estimates"]
        return [x[field] for x in estimates.values() for field in ("value", "lower", "upper")]

    in_numpy = numbers()
    monkeypatch.setenv("JAXCENS_CACHE", "off")
    monkeypatch.setattr(compiling, "KERNELS", compiling.Kernels())
    monkeypatch.setattr(compiling, "translate", lambda _: None)
    assert numbers() == pytest.approx(in_numpy, rel=1e-7)
