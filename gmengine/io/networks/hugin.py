"""Hugin's NET language, as Hugin, SamIam, GeNIe, gRain, bnlearn and aGrUM write it."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

from gmengine.arrays import Array
from gmengine.io.networks.numbers import Numbers, row_by_row, written_rows
from gmengine.io.networks.record import (
    NOTE_PREFIX,
    Header,
    Network,
    Table,
    Variable,
    add_variable,
    fault,
    network_of,
    table_shapes,
    unsupported,
)
from gmengine.io.networks.scanner import STRING, Scanner, items, quoted

_COMMENT = r"%|//"
_OTHER_NODES = ("continuous", "decision", "utility", "function", "instance", "temporal")
_RESERVED = {*_OTHER_NODES, "net", "class", "node", "discrete", "potential", "data", "experience"}
_BESIDE_DATA = ("experience", "fading", "model_nodes", "model_data")  # the other lists of a potential
_NEXT_ATTRIBUTE = re.compile(rf'(?:[^"=]++|{STRING})*+=')


@dataclass(frozen=True)
class _Value:
    """What follows an attribute's `=`."""

    text: str
    line: int

    def items(self) -> list[str]:
        inner = self.text.strip()
        return items(inner[1:-1] if inner.startswith("(") and inner.endswith(")") else inner, self.line)


def read(text: str) -> Network:
    scanner = Scanner(text, _COMMENT)
    variables: dict[str, Variable] = {}
    potentials: list[tuple[Header, Numbers | None]] = []
    in_class = False
    while in_class or not scanner.at_end():
        if in_class and scanner.take("}"):
            in_class = False
            continue
        line, word = scanner.line, scanner.word("'node' or 'potential'")
        if scanner.take("="):  # an attribute of a class, or of a network in the oldest files
            _value(scanner, word)
            continue
        kind = (scanner.word("'node'") if word.lower() == "discrete" else word).lower()
        if kind == "net":
            _attributes(scanner)
        elif kind == "class" and not in_class and not variables:
            scanner.up_to("{")
            in_class = True
        elif kind == "node":
            add_variable(variables, _node(scanner, line))
        elif kind == "potential":
            potentials.append(_potential(scanner, line))
        elif kind in (*_OTHER_NODES, "class"):
            raise unsupported(line, "there is a second class" if kind == "class" else f"there is a {kind!r} node")
        else:
            raise fault(line, f"expected 'net', 'node' or 'potential', but found {word!r:.40}. Is it a Hugin file?")
        scanner.take(";")
    shapes = table_shapes(variables, (header for header, _ in potentials))
    tables = [row_by_row(header, shapes[header.child], data) for header, data in potentials]
    return _with_noted_names(network_of(variables, tables))


def write(network: Network) -> Iterator[str]:
    identifiers = _identifiers(network.variables)
    yield "net\n{\n}"
    for name, variable in network.variables.items():
        notes = {**variable.notes, **({} if identifiers[name] == name else {"name": name})}
        yield f"\nnode {identifiers[name]}\n{{"
        yield f"  label = {quoted(name, name)};"
        yield f"  states = ({' '.join(quoted(state, name) for state in variable.states)});"
        yield from (f"  {NOTE_PREFIX}{key} = {quoted(note, name)};" for key, note in notes.items())
        yield "}"
    for name, table in network.tables.items():
        assert table.probs is not None
        parents = " ".join(identifiers[parent] for parent in table.header.parents)
        yield f"\npotential ({identifiers[name]}{parents and ' | '}{parents})\n{{"
        yield f"  data = {_nested(table.probs, indent=10)};\n}}"


def _value(scanner: Scanner, key: str) -> _Value:
    value = _Value(line=scanner.line, text=scanner.up_to(";"))
    if key != "model_data" and "=" in value.text and _NEXT_ATTRIBUTE.match(value.text):
        raise fault(value.line, f"the attribute {key!r:.40} runs into the next. End it with ';'.")
    return value


def _attributes(scanner: Scanner) -> dict[str, _Value]:
    scanner.expect("{")
    attributes = {}
    while not scanner.take("}"):
        line, key = scanner.line, scanner.word("an attribute or '}'").lower()
        if key in attributes and key in ("states", "data"):
            raise fault(line, f"{key!r} is given twice. Remove one.")
        scanner.expect("=")
        attributes[key] = _value(scanner, key)
    return attributes


def _node(scanner: Scanner, line: int) -> Variable:
    name = scanner.name()
    attributes = _attributes(scanner)
    notes = {
        key.removeprefix(NOTE_PREFIX): "".join(value.items())
        for key, value in attributes.items()
        if key.startswith(NOTE_PREFIX)
    }
    states, subtype, values = (
        attributes[key].items() if key in attributes else [] for key in ("states", "subtype", "state_values")
    )
    if not any(states):  # numeric and boolean nodes need no labels
        if values:
            states = [f"{low} - {high}" for low, high in pairwise(values)] if subtype == ["interval"] else values
        elif subtype == ["boolean"]:
            states = ["false", "true"]
        elif len(states) > 1:
            states, notes = [str(state) for state in range(len(states))], {**notes, "labels": "none"}
    return Variable(name, tuple(states), notes, line)


def _potential(scanner: Scanner, line: int) -> tuple[Header, Numbers | None]:
    scanner.expect("(")
    child = scanner.name()
    if scanner.take("|"):
        parents = items(scanner.up_to(")"), line)
    elif parents := items(scanner.up_to(")"), line):
        raise unsupported(line, f"the potential of {child!r} is joint with other nodes (or lacks its '|')")
    attributes = _attributes(scanner)
    if "model_data" in attributes and attributes["model_data"].items():
        raise unsupported(attributes["model_data"].line, f"the table of {child!r} is given by expressions")
    header, data = Header(child, tuple(parents), line), attributes.get("data")
    if data is None:
        if lists := [key for key in attributes if key not in _BESIDE_DATA and attributes[key].text.startswith("(")]:
            raise fault(attributes[lists[0]].line, f"{child!r} has {lists[0]!r:.40} but no 'data'. Correct the word.")
        return header, None
    if data.text.count("(") != data.text.count(")"):
        raise fault(data.line, f"the brackets in the data of {child!r} do not pair up. Add the one that is missing.")
    return header, Numbers(data.text.replace("(", " ").replace(")", " "), data.line)


def _nested(probs: Array, indent: int) -> str:
    parts = [f"({row})" for row in written_rows(probs, " ")]
    for axis in reversed(range(probs.ndim - 1)):
        size, separator = probs.shape[axis], "\n" + " " * (indent + axis)
        parts = [f"({separator.join(parts[start : start + size])})" for start in range(0, len(parts), size)]
    return parts[0]


def _identifiers(names: Collection[str]) -> dict[str, str]:
    """Hugin's names are like C's. Any other name is kept in the label and in a note, beside one that is."""
    identifiers = {name: name for name in names if name.isascii() and name.isidentifier() and name not in _RESERVED}
    taken = {*identifiers, *_RESERVED}
    for number, name in enumerate(names):
        if name not in identifiers:
            identifier = re.sub(r"^(?=\d)|\W", "_", name, flags=re.ASCII)
            while identifier in taken:
                identifier += f"_{number}"
            identifiers[name] = identifier
            taken.add(identifier)
    return identifiers


def _with_noted_names(network: Network) -> Network:
    names = {identifier: own.notes.get("name", identifier) for identifier, own in network.variables.items()}
    variables: dict[str, Variable] = {}
    tables: dict[str, Table] = {}
    for identifier, name in names.items():
        add_variable(variables, replace(network.variables[identifier], name=name))
        table = network.tables[identifier]
        parents = tuple(names[parent] for parent in table.header.parents)
        tables[name] = replace(table, header=Header(name, parents, table.header.line))
    return Network(variables, tables)
