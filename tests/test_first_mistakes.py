"""A new user's mistakes in the library each get one plain message with the remedy. test_cli.py has the commands'."""

import numpy as np
import pandas as pd
import pytest

import gmengine as gm

Y = np.random.default_rng(0).normal(size=(20, 3))
FRAME = pd.DataFrame(Y, columns=["height", "weight", "age"])
BLANK = gm.templates.fa(3, 1)
READY = BLANK.with_params({"x->y": [1, 2, 3], "y.noise": [1, 1, 1]})


def pair():
    graph = gm.Graph()
    graph.gaussian("level")
    graph.gaussian("flow", observed=True)
    return graph


MISTAKES = {
    "a misspelt node": (lambda: pair().edge("levle", "flow"), "Did you mean 'level'"),
    "a misspelt node in the data": (lambda: gm.fit(pair(), {"flwo": [1, 2]}), "Did you mean 'flow'"),
    "a misspelt node in a result": (lambda: gm.infer(READY, Y)["z"], "Choose from: 'x', 'y'"),
    "a misspelt key": (lambda: BLANK.with_params({"y.nosie": 1}), "Did you mean 'y.noise'"),
    "a misspelt template": (lambda: gm.templates.by_name("hmmm"), "Did you mean 'hmm'"),
    "a misspelt method": (lambda: gm.infer(READY, Y, method="meanfield"), "Did you mean 'mean_field'"),
    "a misspelt noise": (lambda: gm.Graph().gaussian("y", noise="diagonal"), "must be 'full', 'diag'"),
    "a misspelt column": (lambda: gm.fit(BLANK, FRAME, sequence="ages"), "Did you mean 'age'"),
    "a transposed array": (lambda: gm.fit(BLANK, Y.T), r"\(rows, 3\). They look transposed"),
    "a transposed weight": (lambda: BLANK.with_params({"x->y": [[1, 2, 3]]}), r"\(3, 1\)"),
    "a column too many": (lambda: gm.fit(BLANK, FRAME.assign(name="a")), "Select its columns"),
    "a word among numbers": (lambda: gm.fit(BLANK, FRAME.assign(age="old")), "row 0, column 'age'. Correct it"),
    "a missing table": (lambda: gm.read_table("absent.csv"), "Check its name and folder"),
    "a missing model": (lambda: gm.load("absent.json"), "Check its name and folder"),
    "a path as data": (lambda: gm.fit(BLANK, "data.csv"), "gm.read_table reads a file"),
    "an unknown suffix": (lambda: gm.save(READY, "model.pkl"), "Use '.json'"),
    "too many factors": (lambda: gm.templates.fa(3, 5), "at most 3"),
    "inference before a fit": (lambda: gm.infer(BLANK, Y), "x->y.*fit"),
    "a fit in place of its graph": (lambda: gm.infer(gm.fit(READY, Y, max_iter=0), Y), "Pass its `.graph`"),
    "a loop with no lag": (lambda: pair().edge("level", "level"), r"node.lag\(1\)"),
    "a lag on the child": (lambda: pair().edge("level", pair()["flow"].lag(1)), "Lag the parent"),
    "a continuous switch": (lambda: pair().switch("level", "flow"), "Use graph.edge"),
    "nothing observed": (lambda: gm.fit(gm.Graph(), Y), "Declare one"),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_the_message_has_the_remedy(name):
    mistake, remedy = MISTAKES[name]
    with pytest.raises(gm.Error, match=remedy) as error:
        mistake()
    assert len(str(error.value)) < 300 and "\n" not in str(error.value)
    assert error.value.__context__ is None or error.value.__suppress_context__
