import gc
from itertools import groupby
from pathlib import Path
from zlib import crc32

import pandas as pd
import pytest

from gmengine.inference import second_opinion

REFERENCE_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a sweep, which is any test of many seeds or one that is marked so, `make test` runs a fixed third."""
    for _, group in groupby(items, lambda item: item.nodeid.partition("[")[0]):
        cases = list(group)
        if cases[0].get_closest_marker("sweep") or (len(cases) >= 12 and "seed" in cases[0].fixturenames):
            for case in sorted(cases, key=lambda case: crc32(case.name.encode()))[(len(cases) + 2) // 3 :]:
                case.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """The libraries and the thousands of test items live to the end, so the collector need not walk them each time."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def second_opinions(request, monkeypatch):
    """Hundreds of tests make poor approximations on purpose, so only those that are marked have them checked."""
    if not request.node.get_closest_marker("second_opinions"):
        monkeypatch.setattr(second_opinion, "_references", lambda *_: ())


@pytest.fixture
def reference_table():
    """Reads one of the classic data sets by its file name. Most have no stated licence, so they are not shipped."""

    def read(name):
        if not (REFERENCE_DATA / name).is_file():
            pytest.skip(f"{name} does not ship with the project, and ../shared/data does not hold it")
        return pd.read_csv(REFERENCE_DATA / name)

    return read
