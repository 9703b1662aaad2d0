import os
import signal
import socket
from pathlib import Path

import distributed
import pytest
from pandas.testing import assert_frame_equal

import jaxcens as jc
from jaxcens.studies import checkpoint, tasks

TRUTH = f"{Path(__file__).parent.parent}/examples/own_family.py:Chen(0.5,0.7)"
FIELDS = {"replicates": 3072, "truth": TRUTH, "schemes": {"kind": "type2", "n": 10, "r": [7, 9]}}


def test_a_cluster_that_loses_a_worker_gives_the_local_table_for_a_users_family(monkeypatch):
    monkeypatch.setitem(tasks._VALUES_IN_A_TASK, "cpu", 1)
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]
        monkeypatch.setattr(
            checkpoint.Progress, "save", lambda *_, **__: victims and os.kill(victims.pop(), signal.SIGKILL)
        )
        remote = jc.study(scheduler=cluster.scheduler_address, **FIELDS)
        assert not victims
        assert jc.study(client=client, **FIELDS) == remote
    assert_frame_equal(remote.to_pandas(), jc.study(**FIELDS).to_pandas(), rtol=1e-10, atol=1e-14)


def test_a_scheduler_that_does_not_answer_is_an_input_error():
    with socket.socket() as reserved:  # our own port, bound and not listening
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(jc.InputError, match="no Dask scheduler answers"):
            jc.study(scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}", **FIELDS)
