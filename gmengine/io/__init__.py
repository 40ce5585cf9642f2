"""Tables, saved models and network files. pandas is imported only when a table is read."""

from gmengine.io.model_file import load, save
from gmengine.io.table import read_table

__all__ = ["load", "read_table", "save"]
