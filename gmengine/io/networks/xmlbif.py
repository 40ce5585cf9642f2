"""XMLBIF 0.3. No entity is ever declared, expanded or fetched."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NoReturn
from xml.parsers import expat

from gmengine.errors import GraphError
from gmengine.io.networks.numbers import Numbers, row_by_row, written_rows
from gmengine.io.networks.record import (
    NOTE_PREFIX,
    Header,
    Network,
    Variable,
    add_variable,
    fault,
    network_of,
    table_shapes,
    unsupported,
)

_PARTS = {"variable": ("name", "outcome", "property", "type"), "definition": ("for", "given", "table")}
_DEEPEST = 100
_NOTE = re.compile(rf"{NOTE_PREFIX}(\w+)\s*=\s*(.*)", re.DOTALL)
_SPACE = " \t\r\n"
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"})


@dataclass(slots=True)
class _Element:
    tag: str  # in lower case
    line: int
    chunks: list[str] = field(default_factory=list)
    parts: list["_Element"] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.chunks).strip(_SPACE)

    def texts(self, tag: str) -> tuple[str, ...]:
        return tuple(part.text for part in self.parts if part.tag == tag)

    def at_most_one(self, tag: str) -> "_Element | None":
        found = [part for part in self.parts if part.tag == tag]
        if len(found) > 1:
            raise fault(found[1].line, f"a <{self.tag.upper()}> has a second <{tag.upper()}>. Remove one.")
        return found[0] if found else None

    def one(self, tag: str) -> str:
        found = self.at_most_one(tag)
        if found is None:
            raise fault(self.line, f"a <{self.tag.upper()}> has no <{tag.upper()}>. Add one.")
        return found.text


class _Reader:
    """Gathers variables and definitions as the parser meets them, and skips elements that it does not know."""

    def __init__(self, skipped_lines: int) -> None:
        self.variables: dict[str, Variable] = {}
        self.definitions: list[tuple[Header, Numbers | None]] = []
        self._open: list[_Element] = []
        self._skipped_lines, self._networks = skipped_lines, 0
        self._parser = parser = expat.ParserCreate()
        parser.specified_attributes = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.CommentHandler = self._characters, self._comment
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self._entity

    @property
    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._skipped_lines

    def parse(self, text: str) -> None:
        try:
            self._parser.Parse(text, bool(text))  # an empty file is reported as having no variables
        except expat.ExpatError as cause:
            inside = (
                f", inside the <{self._open[-1].tag.upper():.40}> of line {self._open[-1].line}" if self._open else ""
            )
            raise fault(
                cause.lineno + self._skipped_lines,
                f"it is not well-formed XML: {expat.ErrorString(cause.code)} at column {cause.offset + 1}{inside}. "
                "Close every tag, and write < and & in text as &lt; and &amp;.",
            ) from None

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        element = _Element(name.rpartition(":")[2].lower(), self._line)
        outer = self._open[-1] if self._open else None
        self._networks += element.tag == "network"
        if outer is None and element.tag not in ("bif", "network"):
            raise fault(element.line, f"the document is <{name:.40}>, not <BIF>. Export the network as XMLBIF 0.3.")
        if element.tag == "probability":
            raise fault(element.line, "<PROBABILITY> is from XMLBIF before 0.3. Export the network as XMLBIF 0.3.")
        if self._networks > 1:
            raise fault(element.line, "there is a second <NETWORK>. Put each in a file of its own.")
        if len(self._open) > _DEEPEST:
            raise fault(element.line, f"elements are nested past the limit of {_DEEPEST}. Check the closing tags.")
        if outer and outer.tag == "definition" and element.tag not in (*_PARTS["definition"], "property"):
            raise fault(element.line, f"a <DEFINITION> cannot hold <{name:.40}>. Use <FOR>, <GIVEN> and <TABLE>.")
        if element.tag == "variable":
            kinds = [value for key, value in attributes.items() if key.lower() == "type"]
            element.parts = [_Element("type", element.line, [kind]) for kind in kinds]
        elif outer and element.tag in _PARTS.get(outer.tag, ()):
            outer.parts.append(element)
        self._open.append(element)

    def _end(self, name: str) -> None:
        element = self._open.pop()
        if element.tag == "variable":
            add_variable(self.variables, _variable(element))
        elif element.tag == "definition":
            table = element.at_most_one("table")
            numbers = Numbers("".join(table.chunks), table.line) if table and table.text else None
            self.definitions.append((Header(element.one("for"), element.texts("given"), element.line), numbers))

    def _characters(self, text: str) -> None:
        if len(self._open) > 1 and self._open[-2].tag in _PARTS:
            self._open[-1].chunks.append(text)

    def _comment(self, text: str) -> None:
        if self._open and self._open[-1].tag == "table":  # so that its numbers keep their lines
            self._characters(" " + "\n" * text.count("\n"))

    def _entity(self, name: str, *details: object) -> NoReturn:
        raise fault(
            self._line, f"it uses the entity {name!r:.40}, and entities are never expanded. Write its text out."
        )


def read(text: str) -> Network:
    document = text.lstrip()  # XML allows nothing before its declaration, but editors leave blank lines there
    reader = _Reader(text.count("\n", 0, len(text) - len(document)))
    reader.parse(document)
    shapes = table_shapes(reader.variables, (header for header, _ in reader.definitions))
    tables = (row_by_row(header, shapes[header.child], numbers) for header, numbers in reader.definitions)
    return network_of(reader.variables, tables)


def write(network: Network) -> Iterator[str]:
    yield '<?xml version="1.0" encoding="UTF-8"?>\n<BIF VERSION="0.3">\n<NETWORK>\n<NAME>unknown</NAME>'
    for name, variable in network.variables.items():
        yield f'<VARIABLE TYPE="nature">\n  <NAME>{_escaped(name, name)}</NAME>'
        yield from (f"  <OUTCOME>{_escaped(state, name)}</OUTCOME>" for state in variable.states)
        for key, note in variable.notes.items():
            yield f"  <PROPERTY>{NOTE_PREFIX}{key} = {_escaped(note, name)}</PROPERTY>"
        yield "</VARIABLE>"
    for name, table in network.tables.items():
        assert table.probs is not None
        yield f"<DEFINITION>\n  <FOR>{_escaped(name, name)}</FOR>"
        yield from (f"  <GIVEN>{_escaped(parent, parent)}</GIVEN>" for parent in table.header.parents)
        yield "  <TABLE>"
        yield from (f"    {row}" for row in written_rows(table.probs, " "))
        yield "  </TABLE>\n</DEFINITION>"
    yield "</NETWORK>\n</BIF>"


def _variable(element: _Element) -> Variable:
    name = element.one("name")
    for kind in element.texts("type"):
        if kind.lower() not in ("nature", "chance", "discrete"):
            raise unsupported(element.line, f"{name!r} is of type {kind!r:.40}")
    notes = {note[1]: note[2] for text in element.texts("property") if (note := _NOTE.fullmatch(text))}
    return Variable(name, element.texts("outcome"), notes, element.line)


def _escaped(text: str, node: str) -> str:
    if _UNWRITABLE.search(text) or text != text.strip(_SPACE):
        raise GraphError(
            f"node {node!r} has the name or label {text!r}, but XMLBIF holds no control character and no space at "
            "either end. Rename it, or save as '.json'."
        )
    return text.translate(_ESCAPES)
