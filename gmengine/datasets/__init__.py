"""Real data that ship with the package. README.md in this folder gives their source."""

from pathlib import Path
from typing import TYPE_CHECKING

from gmengine.io import read_table

if TYPE_CHECKING:
    import pandas as pd

US_GROWTH = Path(__file__).with_name("us_growth.csv")
US_GROWTH_CREDIT = "statsmodels' public-domain macrodata, compiled by Skipper Seabold from FRED (St. Louis Fed)"


def us_growth() -> "pd.DataFrame":
    """Quarterly growth rates, in per cent, of seven series of the US economy, indexed by quarter."""
    return read_table(US_GROWTH).set_index("quarter")
