"""Bayesian networks in BIF, XMLBIF, Hugin, XDSL and UAI files. `gm.load` lists the dialects."""

from gmengine.io.networks.network_file import NETWORK_FORMATS, load_network, save_network

__all__ = ["NETWORK_FORMATS", "load_network", "save_network"]
