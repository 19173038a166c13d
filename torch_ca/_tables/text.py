"""Text files as people have them: compressed, with a byte-order mark, in UTF-16, with any line ending."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from .locations import File

CHUNK_BYTES = 2**20
MAX_LINE_BYTES = 2**27
_ARCHIVES: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _readable_lines(path: File, opener: Any) -> int:
    lines = 0
    with suppress(EOFError, OSError, zlib.error, lzma.LZMAError), path.open() as file, opener(file) as stream:
        while block := stream.read1(CHUNK_BYTES):
            lines += block.count(b"\n")
    return lines


@contextmanager
def unpacked(path: File) -> Iterator[Any]:
    """Open the file's decompressed bytes. Archives are known by their content, not by their name."""
    with path.open() as file:
        opener = next((opener for magic, opener in _ARCHIVES.items() if file.peek(6).startswith(magic)), None)
        if opener is None:
            yield file
            return
        with opener(file) as stream:
            try:
                yield stream
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                place = f"{path}, line {_readable_lines(path, opener) + 1}"
                raise ValueError(f"{place}: the archive is cut off or damaged ({error}). Fetch it again.") from error


def wide_encoding(head: bytes) -> str | None:
    """Name the encoding that these first bytes show, if it is UTF-16 or UTF-32."""
    if marked := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
        return marked
    return {"0101": "utf-16-le", "1010": "utf-16-be"}.get("".join("01"[byte == 0] for byte in head[:4]))


def _recoded_from(stream: Any) -> str | None:
    """Name the encoding of text whose bytes cannot be parsed as they are: it is wide, or its lines end in a bare CR."""
    head = stream.peek(4096)
    return wide_encoding(head) or ("latin-1" if b"\r" in head[:-1] and b"\n" not in head else None)


def _blocks(path: File, start: int) -> Iterator[bytes]:
    """Yield the text from byte `start` on, in a single-byte encoding with newlines."""
    with unpacked(path) as stream:
        encoding = _recoded_from(stream)
        if encoding is None:
            stream.seek(start)
            yield from iter(lambda: stream.read(CHUNK_BYTES), b"")
            return
        text = io.TextIOWrapper(stream, encoding, errors="replace")
        for block in iter(lambda: text.read(CHUNK_BYTES).encode("latin-1", "replace"), b""):
            yield block[start:]
            start = max(0, start - len(block))


def text_size(path: File) -> int:
    """Return the text's length in bytes. A compressed or recoded file is streamed to count them."""
    with unpacked(path) as stream:
        if isinstance(stream, io.BufferedReader) and _recoded_from(stream) is None:
            return path.size
    return sum(map(len, _blocks(path, 0)))


def line_at(path: File, offset: int) -> int:
    line = 1
    for block in _blocks(path, 0):
        line = line + block.count(b"\n", 0, offset)
        offset = offset - len(block)
        if offset <= 0:
            break
    return line


def complete_lines(path: File, start: int = 0, stop: float = float("inf")) -> Iterator[tuple[int, bytes]]:
    """Yield the lines that begin from byte `start` up to `stop`, in chunks, each with its offset."""
    offset = max(0, start - 1)
    skipping = start > 0  # the line that holds the byte before `start` is another rank's
    pending: list[bytes] = []
    for block in _blocks(path, offset):
        if offset == 0 and not pending and block.startswith(codecs.BOM_UTF8):
            block = b"   " + block[3:]
        if skipping:
            skipped = block.find(b"\n") + 1
            skipping = not skipped
            skipped = skipped or len(block)
            offset = offset + skipped
            block = block[skipped:]
        if offset >= stop:
            return
        held = sum(map(len, pending))
        last = block.find(b"\n", max(0, int(min(stop - 1 - offset - held, len(block))))) + 1
        end = last or block.rfind(b"\n") + 1
        if end:
            yield offset, b"".join([*pending, block[:end]])
            offset = offset + held + end
            pending = []
        elif held > MAX_LINE_BYTES:
            raise ValueError(
                f"{path}, line {line_at(path, offset)}: longer than the limit of {MAX_LINE_BYTES >> 20} MiB."
            )
        if last:
            return
        pending.append(block[end:])
    if any(pending) and offset < stop:
        yield offset, b"".join(pending)
