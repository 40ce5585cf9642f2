"""The gallery: each file of `models/` with its drawing, its equations, its code and a plot of what it finds."""

import io
import runpy
from contextlib import redirect_stdout
from typing import Any
from unittest.mock import patch

from matplotlib import pyplot

import gmengine as gm
from docs.tools import DOCS, GENERATED, ROOT
from docs.tools.examples import save
from gmengine.graph.graph import structure_of
from gmengine.inference.origins import linked_nodes
from gmengine.views.axes import colour

GROUPS = {
    "classics": ("The classics", "fa spca pca mog vq hmm lds ica"),
    "static": (
        "Independent rows",
        "mixture_of_fa adaptive_noise latent_classes mixture_of_experts item_response noisy_ica "
        "independent_factor_analysis topographic_map",
    ),
    "chains": (
        "Discrete chains",
        "autoregressive_hmm hamilton_regimes robust_regimes movement second_order_hmm left_to_right_hmm "
        "semi_markov_hmm disease_progression constrained_hmm input_output_hmm",
    ),
    "several": (
        "Several hidden causes",
        "factorial_hmm coupled_hmm input_factorial_hmm hidden_markov_decision_tree hmm_with_mixtures hmm_with_factors "
        "mixture_of_hmms mixed_model switching_lds mixed_state",
    ),
    "series": (
        "Continuous chains",
        "structural_time_series airline slow_features uneven_track poisson_state_space stochastic_volatility "
        "nonlinear_state_space tracking",
    ),
}
_ROWS = 250  # in a plot over time
_NOTICE = GENERATED.format(source="models/", target="pictures")


def names() -> list[str]:
    return [name for _, members in GROUPS.values() for name in members.split()]


def pages() -> dict[str, str]:
    """By file name."""
    contents = [_NOTICE, "# Gallery", "Each file in `models/` declares a graph. Run as a script, it tries it on data."]
    made = {}
    for group, (title, members) in GROUPS.items():
        page, files = f"gallery-{group}.md", {name: _declared(name) for name in members.split()}
        rows = [
            f"| [![{name}](images/gallery/{name}.png)]({page}#{name}) | [`{name}`]({page}#{name}): {_about(file)} |"
            for name, file in files.items()
        ]
        contents += [f"## {title}", "\n".join(["| plot | model |", "|---|---|", *rows])]
        made[page] = "\n\n".join([_NOTICE, f"# {title}", *(_entry(name, file) for name, file in files.items())]) + "\n"
    return {"gallery.md": "\n\n".join(contents) + "\n", **made}


def _path(name: str) -> str:
    return str(ROOT / "models" / f"{name}.py")


def _declared(name: str) -> dict[str, Any]:
    return runpy.run_path(_path(name))


def _about(file: dict[str, Any]) -> str:
    return " ".join(file["__doc__"].partition("\n\n")[0].split())


def _entry(name: str, file: dict[str, Any]) -> str:
    lesson, source = gm.explain(file["graph"]), (ROOT / "models" / f"{name}.py").read_text("utf-8")
    equations = [f"$$\n{formula.written('latex')}\n$$" for formula in lesson.lesson.formulas("Model")]
    code = source.split('"""', 2)[2].partition('if __name__ == "__main__":')[0].strip()
    how = f"The engine derives: {lesson.algorithm}. That is {'exact' if lesson.exact else 'approximate'}."
    return "\n\n".join(
        [
            f"## {name}",
            _about(file),
            f"![The graph of {name}](images/gallery/{name}.svg)",
            *equations,
            f"```py\n{code}\n```",
            f"{how} The plot is from the data of [`{name}.py`](../models/{name}.py).",
            f"![What {name} finds](images/gallery/{name}.png)",
        ]
    )


def make_pictures(name: str) -> None:
    """Run the file, and plot the first model that it fits, or failing that infers."""
    fits = []

    def recorded(graph: gm.Graph, data: Any, **options: Any) -> gm.Fit:
        fits.append((real(graph, data, **options), data))
        return fits[-1][0]

    real = gm.fit
    with (
        patch("gmengine.fit", recorded),
        patch("gmengine.infer", wraps=gm.infer) as inferred,
        redirect_stdout(io.StringIO()),
    ):
        declared = runpy.run_path(_path(name), run_name="__main__")["graph"]
    graph, data = (fits[0][0].graph, fits[0][1]) if fits else inferred.call_args.args
    folder = DOCS / "images" / "gallery"
    save(gm.draw(declared), folder / f"{name}.svg")
    save(_plot(graph, data), folder / f"{name}.png")
    pyplot.close("all")


def _plot(graph: gm.Graph, data: Any) -> Any:
    """The one that suits the structure."""
    nodes, structure = list(graph.nodes.values()), structure_of(graph)
    seen = [node for node in nodes if (node.observed or node.kind == "input") and not node.discrete]
    states = [node for node in nodes if node.discrete and not node.observed]
    if structure.temporal and len(seen) == 1 and seen[0].name in linked_nodes(structure) and not states:
        return gm.plot.forecast(gm.forecast(graph, data, 24), data)
    posterior = gm.infer(graph, _first_rows(data))
    if structure.temporal:
        return gm.plot.regimes(posterior) if states and any(n.observed for n in seen) else gm.plot.states(posterior)
    if not states:
        return gm.plot.sources(posterior) if structure.nonlinear else gm.plot.loadings(graph)
    if seen[0].dim > 1:
        return gm.plot.clusters(graph, data)
    ax, likeliest = pyplot.subplots(figsize=(5.2, 3.8), layout="constrained")[1], posterior[states[0]].probs.argmax(1)
    ax.scatter(posterior[seen[0]].mean, posterior[seen[1]].mean, s=12, color=[colour(state) for state in likeliest])
    ax.set(xlabel=seen[0].name, ylabel=seen[1].name)
    return ax


def _first_rows(data: Any) -> Any:
    if isinstance(data, list):
        return data[:6]
    return {name: _first_rows(rows) for name, rows in data.items()} if isinstance(data, dict) else data[:_ROWS]
