"""The zlib or gzip stream of a compressed Dataset-JSON file, a block at a time."""

import zlib
from collections.abc import Iterator
from typing import IO

_BLOCK_BYTES = 2**20
_ZLIB_OR_GZIP = 32 + zlib.MAX_WBITS


def unpacked_start(start: bytes) -> bytes:
    """The first bytes of the content, and none if the file is not compressed."""
    try:
        return zlib.decompressobj(_ZLIB_OR_GZIP).decompress(start, 512)
    except zlib.error:
        return b""


def blocks(file: IO[bytes]) -> Iterator[bytes]:
    """The content of a file that may be compressed. No block is larger than a megabyte, however well it is packed."""
    pending = file.read(_BLOCK_BYTES)
    if not unpacked_start(pending):
        yield pending
        yield from iter(lambda: file.read(_BLOCK_BYTES), b"")
        return
    stream = zlib.decompressobj(_ZLIB_OR_GZIP)
    while not stream.eof:
        block = stream.decompress(pending, _BLOCK_BYTES)
        if not (block or pending or stream.eof):
            raise EOFError("the compressed stream has no end")
        yield block
        pending = stream.unconsumed_tail or file.read(_BLOCK_BYTES)
    if stream.unused_data or pending:
        raise ValueError("there is more after the compressed stream")
