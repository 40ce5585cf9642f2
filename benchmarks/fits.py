"""What the races between whole fits share."""

import runpy
import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import gmengine as gm
from benchmarks.timing import Answer, Contender, Unavailable


def fitted(graph: gm.Graph, data: object, sequence: str | None = None) -> Answer:
    """The log-likelihood, or else minus the cost."""
    fit = gm.fit(graph, data, sequence=sequence)
    return {"fit": np.array(fit.log_likelihood if fit.cost is None else -fit.cost)}


def from_gallery(name: str) -> gm.Graph:
    return runpy.run_path(str(Path(__file__).parents[1] / "models" / f"{name}.py"))["graph"]


def table_at(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise Unavailable(f"there is no file {str(path)!r}")
    return pd.read_csv(path)


def in_r(package: str, program: str, data: Path, task: str, tolerance: float) -> Contender:
    """The program prints a log-likelihood. Its time is that of a run with the task, less that of one without."""
    loading = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(loading, capture_output=True).returncode:
        raise Unavailable(f"R with its package {package} is not installed (on Debian, r-cran-{package})")

    def run(what: str) -> Answer:
        command = ["Rscript", "-", str(data), what]
        done = subprocess.run(command, input=program, capture_output=True, text=True, check=True)
        return {"fit": np.array(float(done.stdout or 0))}

    return Contender(f"R's {package}", partial(run, task), partial(run, "nothing"), tolerance=tolerance)
