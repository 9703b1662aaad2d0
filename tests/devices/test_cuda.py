"""Each method under XLA's real CUDA compiler. `make test-cuda` runs these, with the plug-in and without a card."""

import pytest
from every_method import CHANGES, FIELDS

import jaxcens as jc

pytestmark = pytest.mark.cuda


@pytest.mark.parametrize("name", CHANGES)
def test_every_kernel_fills_a_card_and_fits_on_it(name):
    kernels = jc.study(**FIELDS | CHANGES[name], device="gpu", dry_run=True).kernels
    assert kernels[0]["purpose"] == "main"
    assert min(kernel["lanes"] for kernel in kernels) >= (4096 if name == "nuts" else 65_536)
    assert 0 < max(kernel["memory_bytes"] for kernel in kernels) <= 4e9


def test_a_long_test_is_sliced_until_it_fits():
    main = jc.study(truth="weibull(2,1)", schemes="complete(n=20000)", device="gpu", dry_run=True).kernels[0]
    assert 2e9 < main["memory_bytes"] <= 4e9
