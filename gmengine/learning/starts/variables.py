"""Other starts for the parameters of formulas: drawn around their own, or scaled until they matter."""

from contextlib import suppress

import numpy as np

from gmengine.errors import GraphError
from gmengine.graph.structure import Structure, Values
from gmengine.graph.variables import ROLES
from gmengine.learning.scales import ParameterScales

_SPREADS = (0.7, 0.7, 0.5, 0.3, 0.1)  # in units, tried in turn until the formulas give valid values
_UNMOVED, _MOVED = 1e-3, 0.03  # the mean change in a probability when a parameter is halved
_MOST_HALVINGS = 60


def varied(structure: Structure, scales: ParameterScales, random: np.random.Generator) -> Structure:
    for spread in _SPREADS:
        starts = {}
        for name, variable in structure.learnt_variables.items():
            constraint, start = variable.constraint, np.asarray(variable.start)
            if constraint.form:
                new = start * random.lognormal(0, spread)
            else:
                unit = np.minimum(scales.unit_of(structure, name), np.inf if constraint.is_real else 1.0)
                noise = spread * unit * random.standard_normal(start.shape)
                new = constraint.inverse_link(constraint.link(start) + noise)
            starts[name] = variable.updated(new, start)
        with suppress(GraphError):
            return structure.with_variables(starts)
    return structure


def off_plateau(structure: Structure, start: Values) -> Values:
    """Rates in the wrong unit can be so large that their tables have saturated, and no gradient leads back. They are
    halved until that changes the tables."""
    tables = [key for key in structure.derived if structure.slots[key].constraint.sums_to_one]
    for name, variable in structure.learnt_variables.items():
        if not (tables and variable.constraint in (ROLES["rates"], ROLES["rate"])):
            continue
        here = start
        with suppress(GraphError):
            for halvings in range(_MOST_HALVINGS):
                halved = structure.with_parameters(here, {name: variable.updated(here[name] / 2, here[name])})
                change = max(np.abs(halved[key] - here[key]).mean() for key in tables)
                if not halvings and change > _UNMOVED:
                    break
                if change > _MOVED:
                    start = here
                    break
                here = halved
    return start
