"""An append-only file of checksummed JSON lines. `records` says what the lines mean."""

import contextlib
import json
import os
import time
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from botorch_ext.running.errors import JournalError

VERSION = 2
_MAGIC = b'{"format":"botorch_ext journal","version":'
_CHECK = b',"crc":"%08x"}'
_CHECK_SIZE = len(_CHECK % 0)
_SYNC_SECONDS = 1.0

Record = dict[str, Any]


class Contents(NamedTuple):
    """A file's sound records, and the size and checksum of the bytes that hold them."""

    records: list[Record]
    size: int
    crc: int


def read_lines(path: Path) -> Contents:
    """Read and verify a journal. A torn last line is left out; any other damage is an error."""
    try:
        if path.exists() and not path.is_file():
            raise OSError("it is not a regular file")
        data = path.read_bytes()
    except OSError as error:
        raise JournalError(f"Cannot read the journal {path}: {error}. Check the path.") from error
    _check_version(path, data)
    *lines, tail = data.split(b"\n")
    records, size, crc = [], 0, 0
    for number, raw in enumerate([*lines, tail], 1):
        line = raw.removesuffix(b"\r")
        # Each checksum continues the one before, so a missing or moved line shows too.
        following = zlib.crc32(line[:-_CHECK_SIZE], crc)
        if line[-_CHECK_SIZE:] == _CHECK % following:
            records.append(json.loads(line))
            size, crc = size + len(raw) + (number <= len(lines)), following
        elif number <= len(lines):
            raise JournalError(
                f"Line {number} of the journal {path} is damaged, or a line before it is missing. "
                f"The file has not been changed. Restore it from a backup, or copy its first "
                f"{number - 1} lines to a new file and resume from that."
            )
    return Contents(records, size, crc)


def _check_version(path: Path, data: bytes) -> None:
    if not _MAGIC.startswith(data[: len(_MAGIC)]):
        raise JournalError(
            f"{path} is not a botorch_ext journal, or its first line is damaged. It has not been "
            "changed. Choose another path for `journal`."
        )
    version = data[len(_MAGIC) : len(_MAGIC) + 12].partition(b",")[0]
    if version.isdigit() and int(version) > VERSION:
        raise JournalError(
            f"The journal {path} has format version {int(version)}, and this release reads up to "
            f"version {VERSION}. Upgrade botorch_ext."
        )


class Journal:
    """The only writer of a journal, until it is closed.

    Attributes:
        records: What the file held when it was opened.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).resolve()
        with contextlib.ExitStack() as cleanup:
            try:
                if self.path.exists() and not self.path.is_file():
                    raise OSError("it is not a regular file")
                self._file = cleanup.enter_context(self.path.open("a+b", buffering=0))
                cleanup.enter_context(FileLock(f"{self.path}.lock", timeout=0))
            except Timeout as error:
                raise JournalError(
                    f"Another run is writing the journal {self.path}. Wait for it to end, or give "
                    "this run a journal of its own."
                ) from error
            except OSError as error:
                raise JournalError(
                    f"Cannot open the journal {self.path}: {error}. Choose another path."
                ) from error
            self.records, self._size, self._crc = read_lines(self.path)
            self._cleanup = cleanup.pop_all()
        self._tidy, self._synced = False, -_SYNC_SECONDS

    def append(self, record: Record) -> None:
        """Hand `record` to the operating system, so that it outlives this process."""
        if not self._size:
            record = {"format": "botorch_ext journal", "version": VERSION, **record}
        body = json.dumps(record, separators=(",", ":"), allow_nan=False).encode()[:-1]
        crc = zlib.crc32(body, self._crc)
        line = body + _CHECK % crc + b"\n"
        try:
            if not self._tidy:
                line = self._drop_torn_line() + line
            self._tidy, written = False, 0
            while written < len(line):
                written += self._file.write(line[written:])
            self._size, self._crc, self._tidy = self._size + len(line), crc, True
            if time.monotonic() > self._synced + _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.truncate(self._size)
            raise JournalError(
                f"Cannot write to the journal {self.path}: {error}. Its records are intact. Free "
                "some disk space and make the same call again to resume."
            ) from error

    def close(self) -> None:
        """Flush the file to the disk and release it."""
        with self._cleanup:
            try:
                os.fsync(self._file.fileno())
            except OSError as error:
                raise JournalError(f"Cannot flush the journal {self.path}: {error}.") from error

    def _drop_torn_line(self) -> bytes:
        """Cut the file to its sound records, and return the newline that they lack, if any."""
        self._file.truncate(self._size)
        self._file.seek(max(0, self._size - 1))
        return b"" if self._file.read(1) in (b"", b"\n") else b"\n"
