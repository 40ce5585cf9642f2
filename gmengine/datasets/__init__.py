"""Real data that ship with the package. All are in the public domain."""

from pathlib import Path
from typing import TYPE_CHECKING

from gmengine.io import read_table

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["co2", "us_growth"]

US_GROWTH = Path(__file__).with_name("us_growth.csv")
US_GROWTH_CREDIT = "statsmodels' public-domain macrodata, compiled by Skipper Seabold from FRED (St. Louis Fed)"


def us_growth() -> "pd.DataFrame":
    """Quarterly growth rates, in per cent, of seven series of the US economy, from 1959 to 2009.

    They are derived from statsmodels' public-domain `macrodata`, which Skipper Seabold compiled from FRED, Federal
    Reserve Bank of St. Louis.

    Returns
    -------
    pandas.DataFrame
        Indexed by quarter.

    Examples
    --------
    >>> gm.datasets.us_growth().columns.tolist()
    ['gdp', 'consumption', 'investment', 'government', 'income', 'prices', 'money']
    """
    return read_table(US_GROWTH).set_index("quarter")


def co2() -> "pd.Series":
    """Monthly means of carbon dioxide in the air at Mauna Loa, in parts per million, from 1958 to 2001.

    They are derived from statsmodels' public-domain `co2`, the weekly record of Keeling and Whorf. Five months are
    missing.

    Returns
    -------
    pandas.Series
        Indexed by month.

    Examples
    --------
    >>> co2 = gm.datasets.co2()
    >>> len(co2), int(co2.isna().sum())
    (526, 5)
    """
    import pandas as pd

    table = read_table(Path(__file__).with_name("co2.csv"))
    return table["co2"].set_axis(pd.PeriodIndex(table["month"], freq="M"))
