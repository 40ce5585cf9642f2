"""Fits on a Dask cluster that is started here, on loopback, beside the same fits without one."""

import json
import socket
import subprocess
import sys
from collections import Counter

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from by_blocks import STEPS, assert_same_fit, counts_and_choices, drawn, started
from distributed import Client, LocalCluster
from oracle.compare import assert_close

import gmengine as gm
from gmengine.cli import main
from gmengine.templates import fa, hmm, ica, lds, mog, switching_lds, vq

pytestmark = pytest.mark.filterwarnings("ignore::gmengine.FitWarning")

ONE_STEP = STEPS | {"max_iter": 1}
PARTS = drawn([40] * 6)
PANEL = pd.DataFrame(np.concatenate(PARTS), columns=list("abc")).assign(id=np.arange(240) // 40)
ANY_PORT = "127.0.0.1:0"


@pytest.fixture(scope="module")
def client():
    """Its two workers share this process, to start quickly, but all that they send goes through TCP."""
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": ANY_PORT}
    quiet = {"scheduler_kwargs": {"dashboard": False}, "silence_logs": 50, "memory_limit": 0}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **where, **quiet) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def chain():
    return started(hmm(3, 2), PARTS)


def tasks_done(client):
    return Counter(client.run(lambda dask_worker: dask_worker.state.executed_count))


GRAPHS = {"mog": mog(3, 2), "lds": lds(3, 1), "fa": fa(3, 1), "vq": vq(3, 2), "ica": ica(3)}
GRAPHS |= {"collapsed": switching_lds(3, 1, 2)}


@pytest.mark.parametrize("name", GRAPHS)
def test_the_history_is_the_local_one(name, client):
    graph = started(GRAPHS[name], PARTS)
    assert_same_fit(gm.fit(graph, PARTS, client=client, **ONE_STEP), gm.fit(graph, PARTS, **ONE_STEP))


def test_a_graph_of_ones_own(client):
    graph, data = counts_and_choices(lagged=True)
    graph = started(graph, data)
    assert_same_fit(gm.fit(graph, data, client=client, **ONE_STEP), gm.fit(graph, data, **ONE_STEP))


@pytest.mark.parametrize("margin", [100, 1], ids=["right guesses", "wrong guesses"])
def test_one_long_sequence_keeps_every_worker_busy(margin, client, chain, monkeypatch):
    monkeypatch.setattr("gmengine.inference.blocks.seams.MARGIN", margin)
    data, before = drawn([3300]), tasks_done(client)
    fit = gm.fit(chain, gm.Blocks(data, rows=800), client=client, **ONE_STEP)
    assert_same_fit(fit, gm.fit(chain, data, **ONE_STEP))
    assert len(tasks_done(client) - before) == 2


def test_from_no_start_with_every_worker_busy(client):
    before, options = tasks_done(client), {"restarts": 2, "max_iter": 2}
    assert_same_fit(gm.fit(hmm(3, 2), PARTS, client=client, **options), gm.fit(hmm(3, 2), PARTS, **options))
    done = tasks_done(client) - before
    assert len(done) == 2 and min(done.values()) > done.total() / 4


def test_one_sequence_across_workers(client, chain):
    y = np.concatenate(PARTS)
    blocks = gm.Blocks(da.from_array(y, (70, 3)), rows=20)
    assert_same_fit(gm.fit(chain, blocks, client=client, **ONE_STEP), gm.fit(chain, y, **ONE_STEP))


def test_rows_stay_on_the_workers(client, chain):
    """Each future makes 480 kB of rows. All that the workers send back adds up to less."""
    futures = client.map(lambda seed: np.random.default_rng(seed).normal(size=(20_000, 3)), range(8), pure=False)
    client.gather(client.map(len, futures))

    def sent():
        logs = client.run(lambda dask_worker: list(dask_worker.transfer_outgoing_log))
        return sum(entry["total"] for log in logs.values() for entry in log if entry["who"] not in logs)

    before, fit = sent(), gm.fit(chain, futures, **ONE_STEP)
    assert 0 < sent() - before < 480_000
    assert_same_fit(fit, gm.fit(chain, client.gather(futures), **ONE_STEP))


def test_a_worker_that_is_killed_loses_nothing(client, chain, tmp_path):
    """It holds a third of the rows when it goes, between one pass and the next."""
    command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address, "--nthreads=1"]
    command += ["--no-nanny", "--no-dashboard", "--host=127.0.0.1", f"--dashboard-address={ANY_PORT}", "--name=doomed"]
    others, held = set(client.nthreads()), []
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as worker:

        def kill(step):
            if step.iteration == 1:
                held.extend(key for home, keys in client.has_what().items() if home not in others for key in keys)
                worker.kill()

        try:
            client.wait_for_workers(3, timeout=60)
            fit = gm.fit(chain, PARTS, client=client, callback=kill, **STEPS)
        finally:
            worker.kill()
    assert held and set(client.nthreads()) == others
    assert_same_fit(fit, gm.fit(chain, PARTS, **STEPS))


def test_faults_come_back_as_they_are(client, chain):
    spoilt = [PARTS[0], np.where(np.arange(40)[:, None] == 7, np.inf, PARTS[1])]
    with pytest.raises(gm.DataError, match="row 7 of sequence 1"):
        gm.fit(chain, spoilt, client=client)
    with pytest.raises(gm.DataError, match=r"no file .*absent\.parquet"):
        gm.fit(chain, "absent.parquet", client=client)
    with pytest.raises(gm.Error, match=r"must be a distributed\.Client"):
        gm.fit(chain, PARTS, client=client.scheduler.address)
    futures = client.scatter(PARTS, hash=False)
    with pytest.warns(gm.FitWarning, match="Dask cannot make them again"):
        fit = gm.fit(chain, futures, callback=lambda _: client.cancel(futures), **STEPS)
    assert not fit.converged and fit.log_likelihood > fit.history[0]


@pytest.mark.parametrize("name", ["panel.csv", "panel.parquet", "panel"])
@pytest.mark.sweep
def test_the_command_line(name, client, tmp_path, capsys):
    path = tmp_path / name
    if name == "panel.csv":
        PANEL.to_csv(path, index=False)
    else:
        PANEL.assign(note="text").to_parquet(path, partition_cols=["id"] if name == "panel" else None)
    before, options = tasks_done(client), ["--sequence=id", "--restarts=1", "--max-iter=1", "--json", "--no-report"]
    assert (
        main(["fit", "hmm", str(path), "--scheduler", client.scheduler.address, "--out", str(tmp_path), *options]) == 0
    )
    facts, local = json.loads(capsys.readouterr().out), gm.fit(hmm(3, 2), PARTS, restarts=1, max_iter=1)
    assert (facts["rows"], facts["columns"]) == (240, ["a", "b", "c"])
    assert_close(facts["log_likelihood"], local.log_likelihood, 1e-10)
    assert_close(gm.log_likelihood(gm.load(tmp_path / "model.json"), PANEL, sequence="id"), local.log_likelihood)
    assert len(tasks_done(client) - before) == 2


def test_the_command_line_without_a_scheduler_to_reach(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("gmengine.cli.scheduler._WAIT", 0.1)
    PANEL.to_csv(path := tmp_path / "panel.csv")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        assert main(["fit", "hmm", str(path), "--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}"]) == 2
    assert "Cannot reach a Dask scheduler at 'tcp://127.0.0.1:" in capsys.readouterr().err
