"""A table may be given as a scipy sparse matrix."""

import numpy as np
import pytest
from oracle.compare import assert_close
from scipy import sparse

import gmengine as gm

RING = 0.6 * np.eye(4) + 0.4 * np.roll(np.eye(4), 1, axis=1)


def chain(table, states=4):
    graph = gm.Graph()
    s = graph.discrete("s", states, table=table, initial=[1, 0, 0, 0] if states == 4 else None, observed=True)
    graph.edge(s.lag(1), s)
    return graph


@pytest.mark.parametrize(
    "kind", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array, sparse.dia_array, sparse.lil_array]
)
def test_a_sparse_table_is_its_dense_one(kind):
    assert_close(chain(kind(RING * 1.001)).params["s.table"], RING, 1e-15)
    assert_close(chain(None).with_params({"s.table": kind(RING)}).params["s.table"], RING, 0)


@pytest.mark.parametrize("table", [gm.Param(sparse.csr_array(RING)), gm.Param(free=sparse.csr_array(RING > 0))])
def test_absent_entries_stay_zero_even_under_a_prior(table):
    path = gm.sample(chain(RING), 200)["s"]
    counts = np.zeros((4, 4))
    np.add.at(counts, (path[:-1], path[1:]), 1)
    fit = gm.fit(chain(table), path, restarts=3)
    assert_close(fit.graph.params["s.table"], counts / counts.sum(1, keepdims=True))
    assert fit.n_parameters == 4
    with_prior = gm.Param(table.start, free=table.free, prior=gm.priors.Dirichlet(3))
    assert ((gm.fit(chain(with_prior), path).graph.params["s.table"] > 0) == (RING > 0)).all()


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (sparse.csr_array(RING * [[1], [1], [0], [1]]), r"sums to 0 at \[2\]"),
        (sparse.csr_array(2 * np.eye(4) - RING), "negative"),
        (sparse.csr_array(RING * np.nan), "NaN"),
        (sparse.csr_array(RING * 1j), "real number"),
        (sparse.eye_array(3), "shape"),
        (gm.Param(sparse.csr_array(RING), free=np.ones((3, 3))), "shape"),
        (gm.Param(free=sparse.csr_array(np.diag([1, 0, 1, 1]))), r"no entry at \[1\]"),
    ],
)
def test_a_bad_sparse_table_is_refused(table, cause):
    with pytest.raises(gm.GraphError, match=cause):
        chain(table)


def test_a_sparse_table_past_the_limit_is_refused_before_it_is_filled_in():
    with pytest.raises(gm.TooLargeError, match=r"s\.table"):
        chain(sparse.eye_array(100_000), 100_000)
