"""`save` and `load`: a graph in a versioned JSON file, which docs/files.md specifies, or in a network file."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gmengine.errors import Error, TooLargeError, listing
from gmengine.graph.graph import Graph, structure_of
from gmengine.io.files import PathLike, as_path, format_suffix, write_packed
from gmengine.io.labels import needs_version_3
from gmengine.io.model_reader import MissingFunction, graph_from
from gmengine.io.model_writer import graph_records
from gmengine.io.networks import NETWORK_FORMATS, load_network, save_network
from gmengine.io.versioned import MAX_MODEL_BYTES, read_versioned

FORMAT = "gmengine"
VERSION = 6  # a graph is written in the earliest version that holds it


def save(graph: Graph, path: PathLike) -> None:
    """Write a graph to a file, exactly, fitted or not.

    It is written under another name and then renamed, so an interruption or a full disk leaves the old file whole.

    Parameters
    ----------
    graph : Graph
        The model. Its parameters need no values.
    path : path
        Its suffix names the format, and a further `.gz` packs it. `.json` holds any graph, with what is learnt, masks,
        ties and priors. `.bif`, `.xml` (XMLBIF), `.net` (Hugin), `.xdsl` (GeNIe) and `.uai` hold the values of a
        discrete Bayesian network.

    Raises
    ------
    gm.Error
        If the suffix is unknown, the format cannot hold the graph, or the file cannot be written.

    Notes
    -----
    In a network file, names, labels, the order of nodes and of a table's parents, and every probability come back
    exactly.

    - `observed`, `columns`, a count of states, and labels that are numbers or booleans are kept in properties named
      `gmengine_...`. Other programs see the labels as text.
    - A name that Hugin forbids, such as `light-on`, has the node `light_on`, with the true name in its label and in a
      property.
    - In XDSL, a name or label that GeNIe forbids has a stand-in, and parents come first, with the true text and order
      in properties. Every table is a `cpt` node, since pyAgrum and pgmpy skip the other kinds.
    - UAI holds names, labels and properties in `#` comments after the last table.
    - Hugin also holds Gaussian nodes of `dim` 1. An edge from a discrete node, or a switch of only some parameters,
      comes back as a full switch with the same density.
    - Refused are other kinds of node, per-sequence nodes, lags, and parameters with no value. BIF and Hugin refuse a
      double quote, a control character or a final backslash in a name or label. XMLBIF and XDSL refuse a space at
      either end of one, and a control character other than a tab or a line end.

    For pyAgrum 3.3, use XMLBIF under the suffix `.bifxml`. Its BIF reader takes only plain words and whole numbers as
    labels, its Hugin reader only ASCII, and both read in single precision. It misreads XDSL and UAI wherever a node has
    two parents. For pgmpy 1.1, use `.xdsl`: it misreads UAI wherever a node has a parent.

    Examples
    --------
    >>> gm.save(gm.templates.fa(3, 1).with_params({"x->y": [0.5, 0.25, 1]}), "model.json")
    >>> gm.load("model.json").params["x->y"].ravel()
    array([0.5 , 0.25, 1.  ])
    """
    structure, file_path = structure_of(graph), as_path(path)
    if _is_network(file_path):
        save_network(graph, file_path)
        return
    records = graph_records(graph)
    nodes = records["nodes"]
    labels = (label for node in nodes for field in ("labels", "columns") for label in node.get(field, ()))
    has_links = any("link" in parameter for node in nodes for parameter in node["parameters"].values())
    has_distributions = has_links or any("distribution" in node for node in nodes)
    has_formulas = any(slot.derived for slot in structure.slots.values()) or any(
        declared.formula or declared.name or declared.bounds
        for d in structure.declarations.values()
        for declared in d.params.values()
    )
    needs = [True, bool(structure.by_row), any(map(needs_version_3, labels)), has_distributions, has_formulas]
    needs.append(bool(structure.functions) or any(n.is_carried or n.angles for n in structure.nodes.values()))
    version = max(number for number, is_needed in enumerate(needs, 1) if is_needed)
    text = _laid_out({"format": FORMAT, "version": version} | records) + "\n"
    content = text.encode(errors="backslashreplace")
    if len(content) > MAX_MODEL_BYTES:
        raise Error(f"The saved graph would pass the limit of {MAX_MODEL_BYTES:,} bytes. Use a 'diag' noise.")
    write_packed(file_path, content)


def load(
    path: PathLike, *, learn: bool = False, encoding: str | None = None, functions: Mapping[str, Any] | None = None
) -> Graph:
    """Read a graph from a file. No code is run, and it is checked as any declaration is.

    Parameters
    ----------
    path : path
        A `.json` file from `gm.save`; or a Bayesian network in `.bif`, `.xml`, `.xmlbif`, `.bifxml`, `.net`, `.xdsl` or
        `.uai`. A further `.gz` is unpacked.
    learn : bool
        Make a network's values the starts of learnt parameters, where otherwise they are fixed. Zeros stay zero, and a
        table that the file leaves empty gets its start from `gm.fit`.
    encoding : str, optional
        A network file's. UTF-8, UTF-16, UTF-32 and what XML declares are known. Any other code page is guessed, with a
        `UnicodeWarning` if a name or label depends on it.
    functions : dict, optional
        Your own functions and distributions, which a file holds by name alone.

    Returns
    -------
    Graph
        A network's labels are strings.

    Raises
    ------
    gm.GraphError
        If the file is malformed, with the line where there is one.
    gm.TooLargeError
        If it is past a limit, before any table is allocated.
    gm.Error
        If its suffix is unknown, or its version is newer.

    Notes
    -----
    **BIF** may have `//` and `/* */` comments, any text between blocks, properties, quoted or bare names such as `<5`
    and `a/b`, optional commas and bar, rows in any order, a `default` row, and a `table` with parents, in which the
    child's state changes slowest and the last parent's fastest. XMLBIF under this suffix is read too.

    **XMLBIF 0.3** may have an inline DTD, tags in any letter case, CDATA, character references, and the `<!- ... ->`
    comments of pyAgrum 2.1 and 2.2. Entities are never expanded: declaring or using one is an error, and nothing
    external is fetched.

    **Hugin** may have `net {}` headers, one `class`, `discrete node`, `%` comments, nested or flat `data`, no `data`
    for a uniform table, and numbered, interval and boolean nodes without labels. A `continuous node` is a scalar
    Gaussian whose mean is linear in its continuous parents, and each discrete parent switches its bias, weights and
    variance.

    **XDSL** may have `cpt`, `deterministic` and `noisymax` nodes, each read as a full table. Names and labels are the
    ids, and states without ids are counted from 0.

    **UAI**, of type BAYES, may have `#` comments and tables in any order. Nodes are named "0", "1", ..., and states are
    counted from 0.

    **Other orders.** In XDSL and UAI the child's state changes fastest, and then the last parent's. pyAgrum 2.1 to 3.3
    has the first parent next, and is recognised by `app="aGrUM ..."` or by the comment after each scope. In pgmpy 1.1's
    UAI the first parent is fastest and the child slowest, which is recognised where rows sum to 1 only in that order.
    Such files are read in their own order, with a `UserWarning` where it matters.

    **Rounded rows** are renormalised if their sum is within 0.005 for each state of 1, and within 0.02. Hugin keeps
    percentages and counts as they were typed, so there any row with a positive sum is divided by it, with a
    `UserWarning`.

    **Not kept** are the network's name, positions, descriptions, display labels, experience counts and other
    properties. **Refused** are decision, utility and function nodes; Hugin's instances and expressions, and its
    discrete nodes with continuous parents; GeNIe's equation nodes, other gates and dynamic networks; UAI's Markov
    networks; and XMLBIF before 0.3.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> rain = graph.discrete("rain", ["no", "yes"], table=[0.8, 0.2])
    >>> graph.edge(rain, graph.discrete("road", ["clear", "jammed"], table=[[0.9, 0.1], [0.4, 0.6]]))
    >>> gm.save(graph, "traffic.bif")
    >>> gm.load("traffic.bif")["road"].states
    ['clear', 'jammed']
    """
    file_path = as_path(path)
    if _is_network(file_path):
        return load_network(file_path, learn=learn, encoding=encoding)
    if learn or encoding:
        raise Error("`learn` and `encoding` are for network files: a '.json' file itself says both. Leave them out.")
    return _load_json(file_path, functions or {})


def _load_json(path: Path, functions: Mapping[str, Any]) -> Graph:
    name, document = repr(str(path)), read_versioned(path, FORMAT, VERSION, "graph", "gm.save")
    try:
        return graph_from(document, functions)
    except MissingFunction:
        raise
    except TooLargeError as cause:
        raise TooLargeError(f"Cannot load {name}. {cause}") from None
    except Error as cause:
        raise type(cause)(f"{name} is damaged. {cause}") from None


def _is_network(path: Path) -> bool:
    suffix = format_suffix(path)
    if suffix != ".json" and suffix not in NETWORK_FORMATS:
        raise Error(
            f"The suffix of {str(path)!r} names no format of a graph. Use '.json', or for a Bayesian network "
            f"one of {listing(NETWORK_FORMATS)}; each may be followed by '.gz'."
        )
    return suffix in NETWORK_FORMATS


def _laid_out(value: Any, indent: str = "") -> str:
    """JSON with a line for each field, and each parameter on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value and value.keys().isdisjoint(("learnt", "lag", "value")):
        fields = (f'{inner}"{key}": {_laid_out(item, inner)}' for key, item in value.items())
        return "{\n" + ",\n".join(fields) + f"\n{indent}}}"
    if isinstance(value, list) and value and all(isinstance(item, dict) and "type" not in item for item in value):
        return "[\n" + ",\n".join(inner + _laid_out(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False, allow_nan=False)
