"""One step of a Kalman filter on a stream, with the state's mean read after it. Each run starts a new filter."""

from functools import partial
from typing import Any

import numpy as np

import gmengine as gm
from benchmarks.limits import FLOAT, Floor
from benchmarks.smoothing import linear_graph, linear_system
from benchmarks.timing import Answer, Contender, Race


def stream_race(rows: int, latent: int, dim: int) -> Race:
    from filterpy.kalman import KalmanFilter

    values, data = linear_system(rows, latent, dim)
    stream = list(data)

    def update(online: gm.Filter) -> Answer:
        return {"mean": np.concatenate([online.update(row)["x"].mean for row in stream])}

    def new_peer() -> Any:
        peer = KalmanFilter(latent, dim)
        peer.F, peer.H, peer.Q = values["x[t-1]->x"], values["x->y"], values["x.noise"]
        peer.x, peer.R = np.zeros(latent), np.diag(values["y.noise"])
        return peer

    def update_peer(peer: Any) -> Answer:
        means = []
        for row in stream:
            peer.update(row)
            means.append(peer.x)
            peer.predict()
        return {"mean": np.array(means)}

    graphs = {"template": gm.templates.lds(dim, latent).with_params(values), "by hand": linear_graph(values)}
    ours = [Contender(name, update, units=rows, fresh=partial(gm.Filter, graph)) for name, graph in graphs.items()]
    floor = Floor(latent * (dim + latent), FLOAT * (dim + latent))
    return Race(*ours, [Contender("filterpy", update_peer, units=rows, fresh=new_peer)], floor)
