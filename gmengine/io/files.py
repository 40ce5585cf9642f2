"""Reading within a size limit and writing atomically, with errors that name the file."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from gmengine.errors import Error

PathLike = str | os.PathLike[str]

_BLOCK = 1 << 22


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise Error(f"Expected the path of a file, not {path!r:.80}.")
    return Path(os.path.expanduser(path))


def read_bytes(path: Path, limit: int, error: type[Error]) -> bytes:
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
        raise error(f"{str(path)!r} is larger than the limit of {limit:,} bytes for this kind of file.")
    return b"".join(blocks)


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
