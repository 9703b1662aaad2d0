import json
import os
import pickle
import signal
import socket
from pathlib import Path

import cloudpickle
import distributed
import pytest
from pandas.testing import assert_frame_equal

import jaxcens as jc
from jaxcens.runtime.user_state import versions_of
from jaxcens.studies import checkpoint, tasks
from jaxcens.studies.cluster import _run_packed, _versions, on_cluster

TRUTH = f"{Path(__file__).parents[2]}/examples/own_family.py:Chen(0.5,0.7)"
FIELDS = {"replicates": 3072, "truth": TRUTH, "schemes": {"kind": "type2", "n": 10, "r": [7, 9]}}
ON_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.mark.exhaustive
def test_a_cluster_that_loses_a_worker_gives_the_local_table_for_a_users_family(monkeypatch):
    monkeypatch.setitem(tasks._VALUES_IN_A_TASK, "cpu", 1)
    settings = {"n_workers": 2, "threads_per_worker": 1, **ON_LOOPBACK}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]
        monkeypatch.setattr(
            checkpoint.Progress, "save", lambda *_, **__: victims and os.kill(victims.pop(), signal.SIGKILL)
        )
        remote = jc.study(scheduler=cluster.scheduler_address, **FIELDS)
        assert not victims
        assert jc.study(client=client, **FIELDS) == remote
    assert_frame_equal(remote.to_pandas(), jc.study(**FIELDS).to_pandas(), rtol=1e-10, atol=1e-14)


def test_a_worker_need_not_compile_again_for_each_copy_of_a_users_family():
    class Own(jc.Family):
        scale = jc.positive()

        def cumulative_hazard(self, t):
            return sum(t / self.scale for _ in range(2))

    before, method = versions_of([Own]), Own.cumulative_hazard
    assert pickle.loads(cloudpickle.dumps(Own)) is Own
    assert Own.cumulative_hazard is not method
    assert versions_of([Own]) == before
    Own.cumulative_hazard = lambda self, t: t / self.scale
    assert versions_of([Own]) != before


def test_a_scheduler_that_does_not_answer_is_an_input_error():
    with socket.socket() as reserved:  # our own port, bound and not listening
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(jc.InputError, match="no Dask scheduler answers"):
            jc.study(scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}", **FIELDS)


def test_a_scheduler_that_goes_away_is_an_input_error_and_the_checkpoint_resumes(monkeypatch, tmp_path):
    monkeypatch.setitem(tasks._VALUES_IN_A_TASK, "cpu", 1)
    fields, save = {"replicates": 8192, "truth": "exponential(1)", "schemes": "type2(10,7)"}, checkpoint.Progress.save
    settings = {"n_workers": 0, "processes": False, "protocol": "tcp", **ON_LOOPBACK}
    with distributed.LocalCluster(**settings, threads_per_worker=1) as cluster:
        address, file = cluster.scheduler_address, tmp_path / "study.checkpoint"
        with pytest.raises(jc.InputError, match="no workers"):
            jc.study(scheduler=address, **fields)
        cluster.scale(1)
        cluster.wait_for_workers(1)
        with monkeypatch.context() as patch, pytest.raises(jc.InputError, match="scheduler was lost"):  # noqa: PT012
            patch.setattr(checkpoint.Progress, "save", lambda *args, **named: (save(*args, **named), cluster.close()))
            jc.study(scheduler=address, checkpoint=file, **fields)
    assert 0 < json.loads(file.read_text())["cells"][0][3] < 8192
    assert jc.study(checkpoint=file, **fields) == jc.study(**fields)


@pytest.mark.parametrize(
    ("given", "message"), [({"scheduler": ""}, "address is empty"), ({"client": "here"}, "must be a Dask Client")]
)
def test_what_is_no_cluster_is_an_input_error(given, message):
    with pytest.raises(jc.InputError, match=message):
        jc.study(**given, **FIELDS)


@pytest.mark.parametrize("package", ["jaxcens", "JAX", "jaxlib"])
def test_a_worker_with_another_release_refuses_the_work(package):
    with pytest.raises(jc.InputError, match=rf"has {package} .* not 0\.0\.1"):
        _run_packed(_versions() | {package: "0.0.1"}, b"")


def test_a_tasks_own_os_error_is_not_a_lost_scheduler(tmp_path):
    settings = {"n_workers": 1, "processes": False, "protocol": "tcp://", "threads_per_worker": 1, **ON_LOOPBACK}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        with pytest.raises(jc.InputError, match=r"a task failed on a worker: .*No such file"):
            list(on_cluster(open, [tmp_path / "absent"], None, client))
        assert list(on_cluster(abs, [-1], None, client)) == [1]


def test_a_worker_on_another_python_is_named(monkeypatch):
    with distributed.Client(processes=False, n_workers=1, protocol="tcp", **ON_LOOPBACK) as client:
        monkeypatch.setattr(client, "run", lambda _: {"tcp://worker": ("3", "7", "1")})
        with pytest.raises(jc.InputError, match=r"tcp://worker runs Python 3\.7.*same version"):
            jc.study(client=client, **FIELDS)
