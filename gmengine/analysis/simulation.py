"""Data drawn from a graph in the pattern of other data."""

from dataclasses import replace

import numpy as np

from gmengine.analysis.subsets import rows_at
from gmengine.arrays import Mask
from gmengine.data.evidence import Column, Evidence
from gmengine.inference.sampler import Sampler
from gmengine.rewrites.nonlinear import lowered


def simulated(pattern: Evidence, copies: int, random: np.random.Generator) -> Evidence:
    """With the pattern's inputs, its gaps, and the rows that an autoregression takes as given."""
    structure, kept = pattern.structure, {}
    if structure.temporal:
        repeated = pattern.sequences_at(np.tile(np.arange(pattern.sequences), copies))
    else:
        repeated = rows_at(pattern, np.tile(np.arange(pattern.rows), copies))
    for name, column in repeated.seen.items():
        family = structure.families[name]
        if family.node.kind == "input":
            kept[name] = column
        elif family.initial == "given" and (is_first := repeated.first_rows(family)) is not None:
            drawn: Mask = np.repeat((~is_first | column.incomplete)[:, None], family.node.dim, 1)
            kept[name] = Column.of(column.values * ~drawn, drawn)
    blank = lowered(Evidence(structure, repeated.starts, kept), mixtures=False)
    flat = (family for family in structure.families.values() if family.initial in ("given", "diffuse"))
    first_values = {family.name: np.zeros((family.longest_lag, family.node.dim)) for family in flat}
    columns = Sampler(blank.structure.values(), blank, random).draw(first_values)
    seen = {name: Column(columns[name].values * ~column.mask(), column.gaps) for name, column in repeated.seen.items()}
    return replace(blank, structure=structure, seen=seen)
