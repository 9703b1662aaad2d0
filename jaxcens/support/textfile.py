"""The one place where a user's text file is decoded, and where files are written."""

import codecs
import json
import os
import re
import stat
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO, Any

from jaxcens.support.errors import InputError, did_you_mean

MAX_BYTES = 500_000_000
_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "gbk", "cp932", "cp949", "big5")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    file = Path(path)
    try:
        with nullcontext(sys.stdin.buffer) if str(path) == "-" else file.open("rb") as stream:
            too_big = str(path) != "-" and file.stat().st_size > MAX_BYTES
            raw = b"" if too_big else stream.read(MAX_BYTES + 1)
    except FileNotFoundError:
        neighbours = [other.name for other in file.parent.glob("*")] if file.parent.is_dir() else []
        raise InputError("no such file." + (did_you_mean(file.name, neighbours) or " Check the path.")) from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}.") from None
    if too_big or len(raw) > MAX_BYTES:
        raise InputError(f"it is larger than {MAX_BYTES:,} bytes. Merge equal rows with a count column.")
    return raw


def _marked_encoding(raw: bytes) -> str | None:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    head = raw[:400]  # UTF-16 without a mark still shows in its zero bytes
    return next((name for name, i in (("utf-16-le", 1), ("utf-16-be", 0)) if head[i::2].count(0) > len(head) / 4), None)


def _legacy_encoding(raw: bytes) -> str:
    """Judged on the link scales that are not ASCII. The Western code page stands unless it makes nonsense of them."""
    from charset_normalizer import from_bytes

    telling = b"\n".join([line for line in raw.splitlines() if not line.isascii()][:2000])
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", telling):
        return "cp1252"
    best = from_bytes(telling, cp_isolation=list(_CODE_PAGES), threshold=0.5).best()
    return best.encoding if best else "latin-1"


def decode(raw: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    """Text with plain line ends, and the legacy code page if one had to be guessed."""
    known, guessed = encoding or _marked_encoding(raw), None
    try:
        try:
            text = raw.decode(known or "utf-8")
        except UnicodeDecodeError:
            if known:
                raise
            text = raw.removeprefix(codecs.BOM_UTF8).decode(guessed := _legacy_encoding(raw))
    except UnicodeError:
        raise InputError(f"it is not valid {known or guessed} text. Save it as UTF-8, or give --encoding.") from None
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}. Give one such as utf-8, cp1252 or cp1251.") from None
    if "\0" in text:
        raise InputError("this is not a plain text file. Save it as CSV or xlsx.")
    if "\r" in text:  # far quicker than a search for two characters, which a long file would feel
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.removeprefix("\ufeff"), guessed


def read_json(path: str | os.PathLike[str]) -> Any:
    text = decode(read_bytes(path))[0]
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid JSON: {error}.") from None


def check_destination(path: str | os.PathLike[str], suffixes: tuple[str, ...]) -> None:
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(f"cannot tell what to write to {path}. End its name with one of {', '.join(suffixes)}.")
    check_writable(path)


def write_json(path: str | os.PathLike[str], value: Any) -> None:
    with atomic_file(path) as file:
        file.write(json.dumps(value, indent=1, allow_nan=False) + "\n")


def new_private_file(folder: Path, suffix: str) -> Path:
    """Create an empty file under a new name, at the first attempt.

    On Windows, `tempfile` goes on trying an unwritable folder for hours (CPython issue 66305).
    """
    path = folder / f".{uuid.uuid4().hex}{suffix}"
    path.touch(0o600, exist_ok=False)
    return path


def check_writable(path: str | os.PathLike[str]) -> None:
    """Find out before the work starts."""
    file = Path(path)
    if file.exists() and not file.is_file():
        raise InputError(f"cannot write {file}: it is a folder or a device. Give a file name.")
    if file.exists() and not os.access(file, os.W_OK):
        raise InputError(f"cannot write {file}: it is read-only. Choose another name.")
    try:
        new_private_file(file.resolve().parent, ".part").unlink()
    except OSError as error:
        raise InputError(
            f"cannot write {file}: {error.strerror}. Choose a folder that exists and is writable."
        ) from None


def _replace(draft: Path, target: Path) -> None:
    """Windows refuses for as long as another program, such as a virus scanner, holds either file."""
    for pause in _PAUSES:
        try:
            return os.replace(draft, target)
        except PermissionError:
            time.sleep(pause)
    return os.replace(draft, target)


def _take_over_access(draft: Path, target: Path) -> None:
    """Before anything is written, so that a private file's content is never open to others."""
    with suppress(OSError):
        old = target.stat()
        with suppress(OSError, AttributeError):
            os.chown(draft, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
        draft.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def atomic_file(path: str | os.PathLike[str], mode: str = "w") -> Iterator[IO[Any]]:
    """A file that replaces `path` only once it is complete. If it cannot, it is kept under a name beside it."""
    check_writable(path)
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        with open(draft, mode, **({} if "b" in mode else {"encoding": "utf-8", "newline": ""})) as file:  # type: ignore[call-overload]
            _take_over_access(draft, target)
            yield file
            file.flush()
            os.fsync(file.fileno())
        try:
            _replace(draft, target)
        except PermissionError:
            os.replace(draft, spare := target.with_stem(f"{target.stem}.{os.getpid()}"))
            raise InputError(
                f"cannot replace {path}, which another program may have open. The new content is in {spare}."
            ) from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.") from None
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)
