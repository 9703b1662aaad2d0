import socket

import distributed
import pytest
from pandas.testing import assert_frame_equal

import jaxcens as jc

FIELDS = {"replicates": 100_000, "truth": jc.Exponential(2.0), "schemes": {"kind": "type2", "n": 60, "r": [10, 20]}}


def test_a_cluster_gives_the_local_table():
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        remote = jc.study(scheduler=cluster.scheduler_address, **FIELDS)
    assert_frame_equal(remote.to_pandas(), jc.study(**FIELDS).to_pandas(), rtol=1e-10, atol=1e-14)


def test_a_scheduler_that_does_not_answer_is_an_input_error():
    with socket.socket() as reserved:  # our own port, bound and not listening
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(jc.InputError, match="no Dask scheduler answers"):
            jc.study(scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}", **FIELDS)
