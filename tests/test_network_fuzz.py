"""Whatever a network file holds, loading it soon gives a graph or a `gm.Error`."""

import random
import re
import time

import numpy as np
import pytest
from test_network_files import DIALECTS
from test_network_mixed import INCINERATOR
from test_network_xdsl_uai import GATES, PLAIN_UAI

import gmengine as gm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::UnicodeWarning")

SEEDS = [
    *DIALECTS.values(),
    (INCINERATOR, ".net"),
    (GATES, ".xdsl"),
    (DIALECTS["GeNIe's attributes and layout"][0].replace("GeNIe", "aGrUM"), ".xdsl"),
    (PLAIN_UAI, ".uai"),
    (PLAIN_UAI.replace("1 0\n1 1\n3 0 1 2", "1 0   # a\n1 1   # b\n3 0 1 2   # c"), ".uai"),
]
SUFFIXES = [".bif", ".xml", ".net", ".xdsl", ".uai"]
JUNK = [
    *'(){}[];,|"=%<>&#*\\\n\0\x1c -+e01',
    *("/*", "//", "<!-", "<![CDATA[", "&#0;", "&x;", "é", "²", "٣", "\u2028", "nan", "-1", "1e308", "1e999", "5e-324"),
    *("19999999", "9" * 5000, "default", "table", "continuous", "normal", "class", "gmengine_labels", "gmengine_name"),
]


def damaged(text, rng):
    """A few tokens or runs of them are dropped, repeated, swapped or replaced; now and then, so is a byte."""
    tokens = re.findall(r"[\w.]+|\s+|.", text)
    for _ in range(rng.choice([1, 1, 1, 2, 3, 8])):
        start, other = rng.randrange(len(tokens) + 1), rng.randrange(len(tokens) + 1)
        end = start + rng.choice([0, 1, 1, 1, 2, 20])
        choices = [], [rng.choice(JUNK)], tokens[other : other + end - start], tokens[start:end] * rng.choice([2, 200])
        tokens[start:end] = rng.choice(choices)
    content = bytearray("".join(tokens).encode())
    if content and rng.random() < 0.05:
        content[rng.randrange(len(content))] = rng.randrange(256)
    return bytes(content)


def is_read(path, content, learn=False):
    path.write_bytes(content)
    try:
        graph = gm.load(path, learn=learn)
    except gm.Error as error:
        assert re.search(r"line \d+: ", str(error))
        return False
    for key, value in graph.params.items():
        assert np.isfinite(value).all() and (not key.endswith(".table") or np.allclose(value.sum(-1), 1))
    return True


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.sweep
def test_damage_gives_a_graph_or_an_error_with_a_line(suffix, tmp_path):
    rng, texts = random.Random(0), [text for text, ending in SEEDS if ending == suffix]
    read = sum(is_read(tmp_path / f"a{suffix}", damaged(rng.choice(texts), rng), run % 4 == 0) for run in range(400))
    assert 20 < read < 300


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.sweep
def test_long_repeats_take_no_quadratic_time(suffix, tmp_path):
    text = next(text for text, ending in SEEDS if ending == suffix)
    for piece in (
        '"',
        '\\"',
        "(",
        "{",
        " ",
        "\n",
        "1 ",
        ") 1 ",
        "<!-",
        "&a",
        "variable ",
        "probability (",
        "# gmengine_1",
    ):
        for place in (0, text.index("0.3"), len(text)):
            start = time.process_time()
            is_read(tmp_path / f"a{suffix}", (text[:place] + piece * 40_000 + text[place:]).encode())
            assert time.process_time() - start < 2, (piece, place)
