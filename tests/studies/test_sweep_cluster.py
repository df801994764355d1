"""Sweeps and multistarts on a real Dask cluster, bound to loopback."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

import casccd as cc
from casccd.io.models.loading import find_model
from tests.support.cli import run
from tests.support.sweeping import best_cost, wait_for, write_model

distributed = pytest.importorskip("distributed", reason="Dask, of the extra 'cluster', is not installed")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    quiet = {"dashboard_address": None, "local_directory": tmp_path_factory.mktemp("dask"), "silence_logs": 60}
    # Without a dashboard the scheduler still serves its health pages, which must stay on loopback too.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", scheduler_kwargs=scheduler, **quiet
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def test_a_model_file_that_the_workers_cannot_see(client, tmp_path):
    path = write_model(tmp_path)
    model = find_model(path)
    path.unlink()
    (point,) = cc.sweep(model, {"limit": [0.5]}, executor=client.get_executor()).points
    assert point.cost == pytest.approx(best_cost(0.5), rel=1e-4)


def test_a_model_that_needs_a_module_which_only_this_machine_has(client, tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere" / "plant_data.py").write_text("GROWTH = 1.3")
    monkeypatch.syspath_prepend(tmp_path / "elsewhere")
    path = write_model(tmp_path, growth="__import__('plant_data').GROWTH")
    (point,) = cc.sweep(path, {"limit": [0.5]}, executor=client.get_executor()).points
    assert point.cost == pytest.approx(best_cost(0.5, growth=1.3), rel=1e-4)


def test_a_multistart_gives_what_it_gives_here(client, tmp_path):
    problem = cc.load_model(write_model(tmp_path))
    there, here = cc.solve(problem, starts=3, executor=client.get_executor()), cc.solve(problem, starts=3)
    assert (there.status, there.design, there.stats["starts"]) == ("solved", here.design, 3)


def test_a_worker_killed_on_the_way_loses_no_point(client, tmp_path, capfd):
    flag, limits = tmp_path / "stalled", [0.4, 0.6, 0.8, 1.0]
    workers = client.run(os.getpid).values()

    def kill_the_stalled_worker():
        wait_for(flag.exists)
        assert int(flag.read_text()) in workers
        os.kill(int(flag.read_text()), signal.SIGTERM)

    with ThreadPoolExecutor(1) as thread:
        killed = thread.submit(kill_the_stalled_worker)
        options = ["--set", "trouble=stall", "--set", f"flag={flag}", "--scheduler", client.scheduler.address]
        ran = run(
            capfd, "sweep", write_model(tmp_path), "--over", "limit=0.4:1:4", *options, "--out", tmp_path, "--json"
        )
    killed.result()
    assert ran.code == 0
    assert [point["cost"] for point in ran.json["points"]] == pytest.approx([best_cost(x) for x in limits], rel=1e-4)
