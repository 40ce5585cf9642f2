"""Reading within a size limit and writing atomically, with errors that name the file."""

import gzip
import io
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from gmengine.errors import Error, GraphError, TooLargeError

PathLike = str | os.PathLike[str]

_BLOCK = 1 << 22


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise Error(f"Expected the path of a file, not {path!r:.80}.")
    return Path(os.path.expanduser(path))


def read_bytes(path: Path, limit: int, error: type[Error], too_large: type[Error] | None = None) -> bytes:
    blocks = []
    try:
        size = path.stat().st_size
        if size <= limit:
            with path.open("rb") as file:
                size = 0  # a pipe has no size until it is read
                while size <= limit and (block := file.read(_BLOCK)):
                    blocks.append(block)
                    size += len(block)
    except FileNotFoundError:
        raise error(f"There is no file {str(path)!r}. Check its name and folder.") from None
    except OSError as cause:
        raise error(f"Cannot read {str(path)!r}: {cause.strerror}.") from None
    if size > limit:
        raise (too_large or error)(f"{str(path)!r} is larger than the limit of {limit:,} bytes for this kind of file.")
    return b"".join(blocks)


def format_suffix(path: Path) -> str:
    """The suffix that names the format, before any `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_unpacked(path: Path, limit: int) -> bytes:
    """A graph's file, within `limit` both packed and unpacked. Browsers unpack files and keep their names, so it is
    the content that says whether it is gzipped."""
    content = read_bytes(path, limit, GraphError, too_large=TooLargeError)
    if not content.startswith(b"\x1f\x8b"):
        return content
    blocks, size = [], 0
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as file:
            while size <= limit and (block := file.read(_BLOCK)):
                blocks.append(block)
                size += len(block)
    except (OSError, EOFError, zlib.error) as cause:
        raise GraphError(f"{str(path)!r} is a damaged gzip file ({cause}). Fetch or pack it again.") from None
    if size > limit:
        raise TooLargeError(f"{str(path)!r} unpacks to more than the limit of {limit:,} bytes for this kind of file.")
    return b"".join(blocks)


def write_packed(path: Path, content: bytes) -> None:
    """Replace the file, gzipped if its name ends in `.gz`. The same content always gives the same bytes."""
    if path.suffix.lower() == ".gz":
        content = gzip.compress(content, compresslevel=6, mtime=0)
    with replacing(path) as file:
        file.buffer.write(content)


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """A UTF-8 file that takes the place of `path` once it is complete, and not otherwise."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".gmengine-{uuid.uuid4().hex}.tmp"
    try:
        with draft.open("x", encoding="utf-8", errors="backslashreplace", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except FileNotFoundError:
        raise Error(f"Cannot write {str(path)!r}: its folder does not exist. Create it first.") from None
    except OSError as cause:
        raise Error(f"Cannot write {str(path)!r}: {cause.strerror}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()
