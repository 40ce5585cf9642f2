"""How the benchmarks print their figures."""

import platform
import re
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from benchmarks.limits import cores

_PACKAGES = (
    *("gmengine", "numpy", "numba", "hmmlearn", "dynamax", "jax", "scikit-learn", "statsmodels"),
    *("python-picard", "pyAgrum", "filterpy"),
)


def markdown(headings: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [headings, ["---"] * len(headings), *rows])


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:,.1f} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.1f} µs"


def setting() -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError):
        if model := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            processor = model[1]
    software = [f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            software.append(f"{package} {version(package)}")
    return f"Hardware: {processor}, {cores()} cores, {platform.system()}. Software: {', '.join(software)}."
