"""Turns a byte stream into whole lines of text, however it was compressed and encoded."""

import bz2
import gzip
import io
import json
import lzma
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

# Parsing a block takes some thirty times its size, and is fastest while that fits in the cache.
_BLOCK_CHARACTERS = 1 << 17
# Room for two million features at full precision. A small archive can unpack to a line of any
# length, and a line is parsed whole.
MAX_LINE_CHARACTERS = 1 << 26

_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_OTHER_ARCHIVES = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"7z\xbc\xaf": "a 7z archive",
}


class LineError(ValueError):
    """One line of a file is at fault."""

    def __init__(self, name: str, line: int, fault: str) -> None:
        super().__init__(name, line, fault)
        self.line = line

    def __str__(self) -> str:
        return "{}, line {}: {}.".format(*self.args)


def read_blocks(stream: BinaryIO, name: str) -> Iterator[tuple[int, str]]:
    """Reads a stream in blocks of whole lines.

    Args:
        stream: A binary file object. It need not be seekable, and is left open.
        name: What error messages call the stream.

    Yields:
        The number of a block's first line, and its text. Every line ends in a line feed.

    Raises:
        LineError: A line is not text, or is longer than `MAX_LINE_CHARACTERS`.
        ValueError: The stream is a damaged archive, or one of another kind.
    """
    line, length = 1, 0
    unfinished: list[str] = []
    try:
        text = _decode(_decompress(stream, name))
        while block := text.read(_BLOCK_CHARACTERS):
            if "\0" in block:
                line += block.count("\n", 0, block.index("\0"))
                raise LineError(
                    name,
                    line,
                    "binary data where text should be; "
                    "give a text file, plain or compressed with gzip, bzip2 or xz",
                )
            lines, newline, rest = block.rpartition("\n")
            if length + (block.index("\n") if newline else len(block)) > MAX_LINE_CHARACTERS:
                raise LineError(
                    name,
                    line,
                    f"the line is longer than the limit of {MAX_LINE_CHARACTERS:,} characters; "
                    "put each row on a line of its own, or pass wider rows to jaxsan.glm in Python",
                )
            if newline:
                yield line, "".join([*unfinished, lines, newline])
                line += block.count("\n")
                unfinished, length = [], 0
            unfinished.append(rest)
            length += len(rest)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        # gzip and bz2 report bad data as an OSError; only the system's own have a number.
        if isinstance(error, OSError) and error.errno is not None:
            raise
        fault = "cut off" if isinstance(error, EOFError) else "damaged"
        raise ValueError(
            f"{name}: the archive is {fault} at or after line {line}; copy or download it again."
        ) from error
    if any(unfinished):
        yield line, "".join([*unfinished, "\n"])


def _decompress(stream: BinaryIO, name: str) -> Any:
    head, stream = _peek(stream)
    for magic, kind in _OTHER_ARCHIVES.items():
        if head.startswith(magic):
            raise ValueError(
                f"{name}: this is {kind}; give a text file, plain or compressed with "
                "gzip, bzip2 or xz."
            )
    for magic, decompressor in _DECOMPRESSORS.items():
        if head.startswith(magic):
            return decompressor(stream)
    return stream


def _decode(stream: BinaryIO) -> io.TextIOWrapper:
    head, stream = _peek(stream)
    # Like JSON, the formats begin in ASCII, which tells UTF-8, UTF-16 and UTF-32 apart. In a legacy
    # code page, whatever is replaced is either in a comment or refused by the parser.
    return io.TextIOWrapper(stream, encoding=json.detect_encoding(head), errors="replace")


def _peek(stream: BinaryIO, size: int = 6) -> tuple[bytes, io.BufferedReader]:
    """Returns the first bytes, and a stream that still begins with them."""
    head = b""
    # A pipe can neither seek nor promise a full read.
    while len(head) < size and (more := stream.read(size - len(head))):
        head += more
    return head, io.BufferedReader(_Prefixed(head, stream))


class _Prefixed(io.RawIOBase):
    """Some bytes, followed by the rest of a stream."""

    def __init__(self, head: bytes, stream: BinaryIO) -> None:
        self._head = io.BytesIO(head)
        self._stream = stream

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._stream.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)
