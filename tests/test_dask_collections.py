"""Dask's collections score as their values do, however they are cut, and their shared work is done once."""

import gc
import tempfile
from uuid import uuid4

import dask
import dask.array as da
import dask.bag as db
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from test_cluster import client  # noqa: F401
from test_parquet_folders import right, walk

import gmengine as gm

SEQUENCES = np.random.default_rng(0).normal(size=(6, 20, 1)).cumsum(1)
Y = SEQUENCES.ravel()
READS = []


def counted(part, _):
    """A fresh second argument keeps a cluster from reusing what an earlier test left."""
    READS.append(1)
    return part


@pytest.fixture(params=["threads", "a client", "a client as Dask's scheduler", "another scheduler"])
def options(request):
    READS.clear()
    own = request.getfixturevalue("client") if "client" in request.param else lambda *a, **k: dask.get(*a, **k)
    with dask.config.set(scheduler=own if "scheduler" in request.param else None):
        yield {"client": own} if request.param == "a client" else {}


@pytest.mark.parametrize("chunks", [(6, 20, 1), (4, 7, 1), (1, 20, 1)])
def test_an_array_of_sequences(chunks, options):
    assert gm.log_likelihood(walk(), da.from_array(SEQUENCES, chunks), **options) == right(*SEQUENCES[..., 0])


def test_a_bag_holds_rows_or_sequences():
    with dask.config.set(scheduler="sync"):
        assert gm.log_likelihood(walk(), db.from_sequence(list(SEQUENCES), npartitions=3)) == right(*SEQUENCES[..., 0])
        assert gm.log_likelihood(walk(), db.from_sequence(Y.tolist(), npartitions=3)) == right(Y)


@pytest.mark.sweep
def test_a_sort_is_not_done_again_for_each_part(options):
    frame = pd.DataFrame({"y": Y, "t": np.arange(120)}).sample(frac=1, random_state=0).reset_index(drop=True)
    lazy = dd.from_pandas(frame, 12).map_partitions(counted, uuid4().hex, meta=frame[:0])
    lazy = lazy.sort_values("t", shuffle_method="tasks")
    assert gm.log_likelihood(walk(), lazy, **options) == right(Y)
    assert 12 <= len(READS) <= 24  # Dask first reads them to find where to cut


@pytest.fixture
def centred():
    array = da.from_array(Y, 10).map_blocks(counted, uuid4().hex, meta=Y[:0])
    return array - array.mean()


def test_arrays_in_a_list_share_a_mean(centred, options):
    assert gm.log_likelihood(walk(), [centred[:60], centred[60:]], **options) == right(*np.split(Y - Y.mean(), 2))
    assert 12 <= len(READS) <= 24


def test_a_mean_is_taken_once_for_a_whole_fit(centred, options):
    gm.fit(gm.templates.hmm(1, 2), centred, restarts=1, max_iter=3, tol=0, **options)
    assert len(READS) == 12


@pytest.mark.parametrize("kind", ["array", "frame", "dict"])
def test_only_parts_that_share_work_are_copied_to_disk(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    own = dd.from_pandas(pd.DataFrame({"y": Y}), 4) if kind == "frame" else da.from_array(Y, 30)
    for values, copies in ((2 * own, 0), (own - own.mean(), 1)):
        fit = gm.fit(gm.templates.mog(1, 1), {"y": values} if kind == "dict" else values, restarts=1)
        assert len(list(tmp_path.iterdir())) == copies
    del fit
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_futures_alone_and_among_arrays(client):  # noqa: F811
    future = client.submit(np.copy, Y)
    for data in (future, gm.Blocks(future)):
        assert gm.log_likelihood(walk(), data) == right(Y)
    assert gm.log_likelihood(walk(), client.submit(np.copy, SEQUENCES)) == right(*SEQUENCES[..., 0])
    assert gm.log_likelihood(walk(), [Y[:5], future]) == right(Y[:5], Y)


def test_a_list_of_arrays_with_masks_and_unknown_lengths(options):
    array = da.from_array(Y, 25)
    lazy = [array[array > 0], da.ma.masked_array(array, np.arange(120) >= 100)[:, None]]
    assert gm.log_likelihood(walk(), lazy, **options) == right(Y[Y > 0], Y[:100])
