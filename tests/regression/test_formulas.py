"""What formulas, conditions and covariates may say, and what is refused. Little here needs compiling."""

import numpy as np
import pytest
from accelerated import FRAME, MODEL, MOTORS
from scipy import stats

import jaxcens as jc
from jaxcens.data.covariates import Covariates
from jaxcens.formulas.design import Design
from jaxcens.formulas.formulas import formulas_of
from jaxcens.formulas.parsing import parse_formula, term_name
from jaxcens.numerics.special import chi_square_tail


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("a * b", "intercept a b a:b"),
        ("a:b + a - 1", "a a:b"),
        ("(a + b) : c + 0", "a:c b:c"),
        ("a * b - a:b", "intercept a b"),
        ("b:a + a:b + a:a", "intercept a b:a"),
        ("power( log(a), 2 ) + `b`", "intercept power(log(a),2) b"),
        ("1", "intercept"),
    ],
)
def test_terms_combine_as_in_r(text, terms):
    assert [term_name(term) for term in parse_formula(f"life ~ {text}").terms] == terms.split()


def test_a_factor_drops_its_first_level_only_beside_an_intercept():
    table = Covariates({"lot": np.arange(3.0), "x": np.arange(3.0)}, (("lot", ("A", "B", "C")),))
    names = lambda text: list(Design.of(formulas_of(jc.Weibull, text), table).reported)[1:]
    assert names("life ~ lot") == ["scale.intercept", "scale.lot[B]", "scale.lot[C]"]
    assert names("life ~ lot - 1") == ["scale.lot[A]", "scale.lot[B]", "scale.lot[C]"]
    assert names("life ~ x + lot:x")[2:] == ["scale.lot[B]:x", "scale.lot[C]:x"]


def test_the_three_temperature_units_and_eyring_agree_with_their_definitions():
    def scale(term, temp):
        model = jc.Regression("exponential", f"life ~ {term} - 1", {f"scale.{term}": 0.1})
        return float(model.at(t=temp).scale)

    expected = np.exp(0.1 * 11604.518 / 373.15)
    found = [scale("arrhenius(t,C)", 100), scale("arrhenius(t,K)", 373.15), scale("arrhenius(t,F)", 212)]
    np.testing.assert_allclose([*found, scale("eyring(t,C)", 100) * 373.15], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "says"),
    [
        (["--model", "life ~ arrhenius(tmp,C)"], "Did you mean 'temp'"),
        (["--model", "life ~ arrhenius(temp)"], "needs the temperature's unit"),
        (["--model", "life ~ __import__(os)"], "unknown function"),
        (["--model", "life ~ temp^2"], "power(x,2)"),
        (["--model", "life ~ log(temp) + log(power(temp,2))"], "is a combination of log(temp)"),
        (["--model", "lief ~ temp"], "Did you mean 'life'"),
        (["--model", MODEL, "--model", "scale ~ temp"], "two formulas"),
        (["--model", MODEL, "--at", "temp=-300"], "absolute zero"),
        (["--model", MODEL, "--at", "volts=3"], "unknown variable 'volts'"),
        (["--model", MODEL, "--at", "temp=hot"], "finite number"),
        (["--model", MODEL, "--quantity", "mean"], "Give --at temp=..."),
        (["--model", MODEL, "--fix", "scale=2"], "fix its coefficients"),
        (["--model", MODEL, "--share", "scale"], "the levels cannot share it"),
        (
            ["--model", MODEL, "--method", "amle"],
            "These methods can: mle, em, mps, divergence, lindley, tierney-kadane, importance, nuts",
        ),
        (["--model", "life ~ factor(temp)", "--at", "temp=130"], "no unit was tested at temp=130"),
        (["--at", "temp=130"], "Add --model"),
        (["--stress", "ramp(volts,start=0,rate=1)"], "needs a formula"),
        (["--model", MODEL, "--stress", "ramp(volts,start=0,rate=1)"], "must be in the formula"),
        (["--model", MODEL, "--stress", "steps(temp,levels=[1,2,3],changes=[5,4])"], "rising order"),
        (["--dist", "normal", "--model", MODEL, "--stress", "ramp(temp,start=0,rate=1)"], "stretches all of time"),
    ],
)
def test_bad_options_are_named(command, options, says):
    ran = command("fit", MOTORS, *options)
    assert (ran.status, says in ran.err) == (2, True), ran.err


@pytest.mark.parametrize(
    ("rows", "model", "says"),
    [
        ("5,1,1,a\n6,1,,a\n7,1,3,b", "life ~ x", "line 3: x is missing"),
        ("5,1,1,a\n6,1,0,a\n7,1,3,b", "life ~ log(x)", "line 3: x is 0"),
        ("5,1,1,a\n6,1,2O,a\n7,1,3,b", "life ~ x", "line 3: x is '2O', not a number"),
        ("5,1,1,a\n6,1,-280,a\n7,1,3,b", "life ~ arrhenius(x,C)", "line 3: x is -280"),
        ("5,1,4,a\n6,1,4,a\n7,1,4,b", "life ~ x", "every unit has x=4"),
        ("5,1,1,a\n6,1,2,a\n7,1,3,b", "life ~ log(maker)", "line 2: maker is 'a', not a number"),
    ],
)
def test_bad_covariates_are_named_with_their_line(command, write, rows, model, says):
    ran = command("fit", write(f"time,status,x,maker\n{rows}\n"), "--model", model)
    assert (ran.status, says in ran.err) == (2, True), ran.err


def test_a_condition_must_give_every_variable_and_a_level_that_was_seen():
    frame = FRAME.assign(maker=["a", "b"] * 20)
    for at, says in (({"temp": 130}, "no value for maker"), ({"temp": 130, "maker": "c"}, "unknown level of maker")):
        with pytest.raises(jc.InputError, match=says):
            jc.fit("weibull", frame, model="life ~ temp + maker", at=at)


def test_a_factor_level_without_failures_is_named(command):
    ran = command("fit", MOTORS, "--model", "life ~ factor(temp)")
    assert (ran.status, "no unit failed at temp=150" in ran.err) == (3, True)


def test_a_plain_scheme_does_not_drop_covariates():
    with pytest.raises(jc.InputError, match=r"jc\.Levels"):
        jc.Type1(n=40, t=9000).observe(jc.read(MOTORS, covariates=["temp"]))


def test_the_chi_square_tail_is_scipys():
    for statistic, freedom in ((0.3, 1), (4.2, 2), (90, 7), (480, 499), (1500, 3)):
        assert chi_square_tail(statistic, freedom) == pytest.approx(stats.chi2.sf(statistic, freedom), rel=1e-9)
