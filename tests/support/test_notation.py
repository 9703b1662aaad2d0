import numpy as np
import pytest

import jaxcens as jc
from jaxcens.schemes import as_scheme
from jaxcens.support import notation


def test_arguments_keys_lists_and_names():
    call = notation.parse(" Some-Name( 1, -2.5e-3, ranks = [1, [2, 3],], how=weighted-ratio ) ")
    assert call == ("some-name", (1, -0.0025), {"ranks": [1, [2, 3]], "how": "weighted-ratio"})


@pytest.mark.parametrize("text", ["", "f(", "f(1 2)", "f(a=1,2)", "f(a=1,a=2)", "f(1)x", "f(1+1)", "f(" + "[" * 999])
def test_malformed_text_is_an_input_error(text):
    with pytest.raises(jc.InputError, match="cannot read"):
        notation.parse(text)


def test_any_edit_of_a_scheme_is_read_or_refused_cleanly():
    rng, read = np.random.default_rng(0), 0
    pieces = [*"()[],=-.e0 9rnt", "", "1e999", "9" * 400, "é", "skip=", "[[]]"]
    for _ in range(4000):
        text = list(rng.choice(["hybrid1(n=20,r=5,t=1.5)", "multiply-type2(9,[1,4])", "joint-type2([3,4],r=2)"]))
        for _ in range(rng.integers(1, 3)):
            text[rng.integers(len(text))] = rng.choice(pieces)
        try:
            scheme = as_scheme("".join(text))
        except jc.InputError:
            continue
        assert as_scheme(str(scheme)) == scheme
        read += 1
    assert read > 20
