"""The options that commands share, in groups."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gmengine.io.files import as_path
from gmengine.planning.request import METHODS, Request
from gmengine.templates import BY_SIZES

Model = Annotated[
    str,
    Argument(
        metavar="MODEL",
        help=f"A template ({', '.join(BY_SIZES)}), a Python file that defines `graph`, a saved model.json, "
        "or a Bayesian network (.bif, .xml, .net, .xdsl or .uai, each maybe .gz).",
    ),
]
Data = Annotated[
    Path,
    Argument(
        metavar="DATA",
        help="A table: CSV, TSV, text, xlsx, Parquet, JSON Lines or .npy, maybe gzipped; - for standard input.",
    ),
]
Seed = Annotated[int, Option(min=0, metavar="N", help="The random seed.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object on standard output.")]
Out = Annotated[Path | None, Option(metavar="FOLDER", help="Write the results to files in this folder.")]
Given = Annotated[Path | None, Option(metavar="FILE", help="A table of the model's inputs, a row for each new row.")]
MemoryLimit = Annotated[
    float, Option(min=1, metavar="BYTES", show_default="4e9", help="The most for exact inference or a sample.")
]


def _known_method(method: str) -> str:
    return Request(method).method


Method = Annotated[
    str,
    Option(
        metavar="NAME",
        callback=_known_method,
        help=f"One of {', '.join(METHODS)}. auto is exact where it can be, and else picks an approximation.",
    ),
]


def _size(text: str) -> Any:
    return Option(min=1, metavar="N", help=text)


@dataclass(frozen=True)
class TemplateOptions:
    latent: Annotated[
        int | None, _size("A template's hidden dimensions: 2 (1 for up to two columns); for ica, all.")
    ] = None
    states: Annotated[int | None, _size("A template's hidden states: 2 unless given.")] = None
    chains: Annotated[int | None, _size("The chains of factorial_hmm: 2 unless given.")] = None
    noise: Annotated[str | None, Option(metavar="FORM", help="full, diag or spherical, for mog, hmm, lds and ica.")] = (
        None
    )
    tied: Annotated[bool | None, Option("--tied", help="One noise for all states, for mog and hmm.")] = None
    distribution: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="For mog and hmm, in place of a Gaussian: a name such as gamma, or by column, as in "
            "step=zero_inflated:gamma,angle=von_mises. Also categorical, ordinal, ordinal:low/mid/high and "
            "binomial:10.",
        ),
    ] = None
    inputs: Annotated[str | None, Option(metavar="A,B", help="The columns that are inputs, for lds.")] = None


@dataclass(frozen=True)
class TableOptions:
    columns: Annotated[str | None, Option(metavar="A,B", help="The columns to model.")] = None
    sequence: Annotated[str | None, Option(metavar="COLUMN", help="The column that tells sequences apart.")] = None
    time: Annotated[str | None, Option(metavar="COLUMN", help="The column that puts the rows in order.")] = None
    encoding: Annotated[str | None, Option(metavar="NAME", help="The text encoding, if it is misjudged.")] = None
    separator: Annotated[str | None, Option(metavar="CHAR", help="The field separator, or tab or space.")] = None
    decimal: Annotated[str | None, Option(metavar="CHAR", help="The decimal mark: '.' or ','.")] = None
    sheet: Annotated[str | None, Option(metavar="NAME", help="A workbook's sheet, by name or place from 1.")] = None
    header: Annotated[bool | None, Option("--header/--no-header", help="Whether a row names the columns.")] = None


@dataclass(frozen=True)
class LimitOptions:
    max_iter: Annotated[int | None, Option(min=0, metavar="N", help="The most iterations from each start.")] = None
    tol: Annotated[float | None, Option(min=0, metavar="X", help="Stop at this gain per row.")] = None
    restarts: Annotated[int | None, Option(min=1, metavar="N", help="How many starts to try.")] = None

    def given(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}


@dataclass(frozen=True)
class RunOptions:
    seed: Seed = 0
    memory_limit: MemoryLimit = 4e9
    out: Out = None
    json: Json = False


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass parameter as options, and hand the command the dataclass."""
    declared = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: each.annotation for name, each in declared.items() if is_dataclass(each.annotation)}
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        values = {
            name: as_path(value) if isinstance(value, Path) else value for name, value in values.items()
        }  # --out=~/x
        built = {name: group(**{field: values.pop(field) for field in fields[name]}) for name, group in groups.items()}
        command(**values, **built)

    flat = [each for name in declared for each in (fields[name].values() if name in groups else [declared[name]])]
    signature = inspect.Signature([each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in flat])
    vars(expanded)["__signature__"] = signature
    expanded.__annotations__ = {each.name: each.annotation for each in flat}
    return expanded
