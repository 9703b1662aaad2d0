"""A study's replicates, one by one: they give its table, and are the fits of the simulated tests."""

import pickle

import jax
import numpy as np
import pytest

import jaxcens as jc


def assert_gives_the_table(study, cell):
    frame = study.replicates(cell).groupby(["estimator", "quantity"])
    for row in (row for row in study.rows if row["cell"] == cell):
        own = frame.get_group((row["estimator"], row["quantity"]))
        assert (len(own), own.estimate.count()) == (row["replicates"], row["used"])
        assert own.status.value_counts().to_dict().items() >= row["statuses"].items()
        if row["mse"] is not None:
            assert ((own.estimate - row["truth"]) ** 2).mean() == pytest.approx(row["mse"])
        limited = own[own.lower <= own.upper]
        assert ((limited.lower <= row["truth"]) & (row["truth"] <= limited.upper)).mean() == pytest.approx(
            row["coverage"]
        )


def test_they_are_the_fits_of_the_simulated_tests(tmp_path):
    truth, schemes = jc.Exponential(1.0), [jc.Type1(10, 1.0), jc.Type1(8, 0.2)]
    study = jc.study(truth=truth, schemes=schemes, replicates=700, seed=4, quantities=["scale", "reliability(1)"])
    assert_gives_the_table(study, 1)
    with jax.enable_x64(True):
        fits = jc.fit(jc.Exponential, jc.simulate(4, truth, schemes[1], 700))
    own = study.replicates(cell=1).query("quantity == 'scale'")
    np.testing.assert_allclose(own[["estimate", "se"]].T, [fits.estimate("scale"), fits.se("scale")], rtol=1e-9)
    assert own.status.tolist() == fits.status.tolist()
    with pytest.raises(jc.InputError, match="cell must be at most 1"):
        study.replicates(2)
    study.save(tmp_path / "study.json")
    for copy in (jc.load(tmp_path / "study.json"), pickle.loads(pickle.dumps(study))):
        assert copy == study
        with pytest.raises(jc.InputError, match="Run it again"):
            copy.replicates()


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "fields",
    [
        {"truth": "weibull(2,1)", "schemes": "type1(n=3000,t=0.06)", "replicates": 30_000},
        {"truth": "lomax(3,1)", "schemes": "type2(n=20,r=8)"},
        {"truth": "weibull(2,1)", "schemes": "joint-type2(sizes=[10,10],r=12)", "precision": "float32"},
        {
            "truth": "weibull(2,1)",
            "schemes": "type2(n=20,r=12)",
            "estimators": [{"method": "lindley", "loss": ["squared", "linex(1)"]}, {"method": "mps"}],
        },
    ],
    ids=["shortened", "retried", "groups", "losses"],
)
def test_they_give_the_table(fields):
    assert_gives_the_table(jc.study(**{"replicates": 1500} | fields), 0)


def test_code_that_has_changed_since_the_study_is_noticed():
    factor = [1.0]
    estimators = {"method": lambda sample: jc.Exponential(factor[0] * sample.exact.time.mean())}
    study = jc.study(truth="exponential(1)", schemes="complete(5)", replicates=50, estimators=estimators)
    factor[0] = 2.0
    with pytest.warns(UserWarning, match="do not give the study's mean"):
        study.replicates()
