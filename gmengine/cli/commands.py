"""The program: its commands, with their examples."""

from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

from typer import Exit, Option, Typer

from gmengine.cli.backtesting import backtest
from gmengine.cli.comparing import compare
from gmengine.cli.compiling import compile_kernels
from gmengine.cli.demo import demo
from gmengine.cli.draw import draw
from gmengine.cli.explain import explain
from gmengine.cli.fit import fit
from gmengine.cli.queries import forecast, infer, sample


def _examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  gmengine {line}" for line in lines)  # \b keeps the lines apart


app = Typer(
    help="Declare a graphical model; one engine derives its inference and learning.",
    epilog=_examples(
        "demo",
        "fit hmm data.csv --states 3 --out results",
        "forecast results/model.json data.csv --steps 8",
        "compare mog hmm data.csv --states 1-4",
        "infer alarm.bif cases.csv",
        "explain my_model.py",
    ),
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gmengine {version('gmengine')}")
        raise Exit


@app.callback()
def _program(
    _: Annotated[bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    pass


_COMMANDS: dict[Callable[..., None], list[str]] = {
    fit: [
        "fit fa scores.csv --latent 3 --columns x1,x2,x3,x4,x5,x6",
        "fit hmm visits.csv --states 3 --sequence patient --time date --out results",
        "fit factorial_hmm data.csv --chains 8 --method structured",
        "fit lds sales.xlsx --sheet 2024 --time month",
        "fit mog events/ --states 16 --scheduler tcp://127.0.0.1:8786",
        "fit my_model.py - --json < data.csv.gz",
    ],
    infer: [
        "infer results/model.json new.csv --out results",
        "infer results/model.json new.csv --mode filter > filtered.csv",
        "infer alarm.bif cases.csv --method loopy",
        "infer asia.bif cases.csv --set smoke=no --soft xray=0.8,0.2",
    ],
    forecast: [
        "forecast results/model.json data.csv --steps 8",
        "forecast lds sales.csv --inputs price --given planned.csv --out results",
    ],
    backtest: [
        "backtest lds sales.csv --steps 4 --out results",
        "backtest my_model.py sales.csv --start 60 --every 6 --refit",
    ],
    sample: [
        "sample results/model.json --rows 500 --seed 1 > simulated.csv",
        "sample ar2.py --initial y=0.5,0.7 --hidden --out results",
    ],
    compare: [
        "compare mog data.csv --states 1-4 --noise full,diag",
        "compare fa mog hmm lds data.csv --latent 1-2 --states 2,3 --by held_out --out results",
        "compare ar1.py ar2.py data.csv --folds 0 --json",
    ],
    explain: ["explain factorial_hmm --states 3 --chains 4", "explain my_model.py data.csv"],
    draw: ["draw hmm --view unrolled --out hmm.png", "draw alarm.bif --view junction_tree"],
    demo: ["demo", "demo --json"],
}
for _command, _lines in _COMMANDS.items():
    app.command(epilog=_examples(*_lines))(_command)
app.command("compile", epilog=_examples("compile"))(compile_kernels)
