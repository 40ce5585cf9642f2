"""From a table file's bytes to its text, or a refusal that names its format."""

import codecs
import re
import unicodedata

from gmengine.errors import DataError

_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old (xls) or password-protected Excel workbook",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": "packed twice",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "compressed with zstd, 7-Zip or RAR",
    rb"(?s).{257}ustar[\0 ]": "a tar archive",
    rb"\x80[\x04\x05]\x95": "a pickle, and reading one could run code",
    rb"ARROW1\0": "an Arrow file",
    rb"\x89HDF": "an HDF5 file",
    rb"%PDF-": "a PDF document",
    rb"SQLite format": "a database",
}
_MARKUP = re.compile(r"\s*<(\?xml|!doctype|html|table)", re.IGNORECASE)
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "big5"]
_SAMPLE = 1 << 16


def decoded(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text, with line feeds for line ends and accents composed."""
    for pattern, name in _OTHER_FORMATS.items():
        if re.match(pattern, content):
            raise _unsupported(name)
    text = decode(content, encoding or marked_encoding(content) or guessed_encoding(content, notes))
    text = text.replace("\ufeff", "").replace("\0", "").removesuffix("\x1a")
    head = text[:_SAMPLE]
    if len(re.findall(r"[\x01-\x08\x0e-\x1a]", head)) > len(head) / 50:
        raise _unsupported("a binary file")
    if _MARKUP.match(head):
        raise _unsupported("HTML or XML")
    return unicodedata.normalize("NFC", text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"))


def _unsupported(name: str) -> DataError:
    return DataError(f"It is {name}. Save the table as CSV, xlsx, Parquet, JSON Lines or .npy.")


def decode(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as cause:
        line = content[: cause.start].decode(encoding, "replace").count("\n") + 1
        raise DataError(
            f"Line {line} holds the byte {content[cause.start]:#04x}, which is not valid in the file's encoding, "
            f"{encoding}. Retype that character, or name another `encoding`."
        ) from None
    except (LookupError, UnicodeError):
        raise DataError(f"There is no text encoding {encoding!r}. Give one such as 'utf-8' or 'cp1252'.") from None


def marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[:_SAMPLE:2], content[1:_SAMPLE:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 > 5 * low.count(0):  # digits and separators have a zero high byte
            return encoding
    return None


def guessed_encoding(content: bytes, notes: list[str]) -> str:
    if content.isascii():
        return "utf-8"
    as_utf8 = content.decode("utf-8", "replace")
    faults = as_utf8.count("\ufffd") - content.count("\ufffd".encode())
    sound = len(as_utf8) - len(as_utf8.encode("ascii", "ignore")) - faults
    if sound >= 2 * faults:
        return "utf-8"
    encoding = _code_page(content)
    notes.append(f"The file is not UTF-8, so it was read as {encoding}. If names look wrong, give its `encoding`.")
    return encoding


def _code_page(content: bytes) -> str:
    """Judged by the fields that are not ASCII: columns of digits would drown them."""
    from charset_normalizer import from_bytes

    start = next(re.finditer(rb"[\x80-\xff]", content)).start()
    fields = re.split(rb'[\n\r\t,;"]', content[max(start - 100, 0) : start + _SAMPLE])
    sample = b" ".join(dict.fromkeys(field for field in fields if not field.isascii()))
    whole_words = re.search(rb"[\x80-\xff]{4}", sample)  # not just accents among Latin letters
    if not whole_words and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", content):  # the bytes that cp1252 lacks
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    if best is None:
        raise DataError("Its text encoding cannot be told. Save it as UTF-8, or name its `encoding`.")
    return best.encoding
