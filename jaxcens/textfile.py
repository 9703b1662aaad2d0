"""The one place where a user's text file is decoded, and where files are written."""

import codecs
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from jaxcens.errors import InputError, did_you_mean

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    if str(path) == "-":
        return sys.stdin.buffer.read()
    file = Path(path)
    try:
        return file.read_bytes()
    except FileNotFoundError:
        neighbours = [other.name for other in file.parent.glob("*")] if file.parent.is_dir() else []
        raise InputError("no such file." + (did_you_mean(file.name, neighbours) or " Check the path.")) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None


def decode(raw: bytes) -> str:
    """Text with plain line ends, from UTF-8 or from any Unicode form that carries its mark."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 text. Save the file as UTF-8 text.") from None
    if "\0" in text:
        raise InputError("this is not a plain text file. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def write_json(path: str | os.PathLike[str], value: Any) -> None:
    with atomic_file(path) as file:
        file.write(json.dumps(value, indent=1, allow_nan=False) + "\n")


def check_writable(path: str | os.PathLike[str]) -> None:
    """Find out before the work starts."""
    file = Path(path)
    if file.is_dir():
        raise InputError(f"cannot write {file}: it is a folder. Give a file name.")
    try:
        tempfile.TemporaryFile(dir=file.resolve().parent).close()
    except OSError as error:
        raise InputError(
            f"cannot write {file}: {error.strerror}. Choose a folder that exists and is writable."
        ) from None


@contextmanager
def atomic_file(path: str | os.PathLike[str], mode: str = "w") -> Iterator[IO[Any]]:
    """A file that replaces `path` only once it is complete."""
    check_writable(path)
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        with open(draft, mode, **({} if "b" in mode else {"encoding": "utf-8", "newline": ""})) as file:  # type: ignore[call-overload]
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.") from None
    finally:
        draft.unlink(missing_ok=True)
