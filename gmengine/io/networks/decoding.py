"""From a network file's bytes to its text. Names and labels keep every character as written."""

import codecs
import re
from contextlib import suppress

from gmengine.errors import DataError, GraphError
from gmengine.io.networks.record import fault
from gmengine.io.text import guessed_encoding, marked_encoding

_DECLARED = re.compile(rb"\s*+<\?xml[^>]{0,100}?encoding\s*=\s*[\"']([\w.-]{1,40})")
_CODE_PAGE = re.compile(r"cp\d|iso|koi8|mac-|euc|gb|big5|shift_jis|tis")  # of the codecs that a file may name


def network_text(content: bytes, encoding: str | None) -> tuple[str, str | None]:
    """The text, with line feeds for line ends, and its encoding if that is a guess."""
    guess = None
    encoding = encoding or marked_encoding(content) or _utf8(content) or _declared_code_page(content)
    if encoding is None:
        _refuse_binary(content[:1000].decode("latin-1"))
        try:
            encoding = guess = guessed_encoding(content, [])
        except DataError:
            encoding = "utf-8"  # which fails below, at the line
    try:
        text = _with_line_feeds(content.decode(encoding))
    except UnicodeDecodeError as cause:
        raise fault(
            _with_line_feeds(content[: cause.start].decode(encoding, "replace")).count("\n") + 1,
            f"the byte {content[cause.start]:#04x} is not valid in {encoding}. Save the file as UTF-8, or give gm.load "
            "its encoding.",
        ) from None
    except (LookupError, UnicodeError, TypeError):
        raise GraphError(f"since there is no text encoding {encoding!r}. Give one such as 'cp1252'.") from None
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    _refuse_binary(text)
    return text, guess


def _with_line_feeds(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _utf8(content: bytes) -> str | None:
    """Other text is hardly ever valid UTF-8, whereas a declaration often outlives a change of encoding."""
    with suppress(UnicodeDecodeError):
        content.decode()
        return "utf-8"
    return None


def _declared_code_page(content: bytes) -> str | None:
    if declared := _DECLARED.match(content):
        with suppress(LookupError):
            name = codecs.lookup(declared[1].decode()).name
            return name if _CODE_PAGE.match(name) else None
    return None


def _refuse_binary(text: str) -> None:
    if (position := text.find("\0")) >= 0:
        raise fault(text.count("\n", 0, position) + 1, "it holds binary data. Use a text file, plain or gzipped.")
