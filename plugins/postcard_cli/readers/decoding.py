"""From bytes to text: byte-order marks, UTF-16, code pages and line ends."""

import codecs
import os
import re
from pathlib import Path

import numpy as np

from postcard_cli.readers.cells import listing, quote
from postcard_cli.readers.files import check_file, naming
from postcard_cli.readers.options import setting
from postcard_core import PostcardError

# The mark of UTF-32 LE starts with that of UTF-16 LE, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x89][\x80-\xbf]")
_FOREIGN_WORD = re.compile(r"\w{0,20}[^\x00-\x7f]\w{0,20}")
_BLOCK_BYTES = 2**18
_AFTER_RETURN, _END_OF_FILE = 0x0E, 0x1A
_RESAVE = "Save the file as UTF-8"
_GUESSED = "The text is not UTF-8 and was read as Windows-1252."


def read_text(path: str | os.PathLike[str], max_bytes: int, doubts: list[str] | None = None) -> str:
    """Decode a small text file, such as a plan, as data files are decoded. Lines end in a line feed.

    `doubts` gets a sentence if the code page had to be guessed.
    """
    file, notes = Path(path), list[str]()
    with naming(file):
        check_file(file, max_bytes)
        text = decode(file.read_bytes(), None, notes, remedy=_RESAVE)
    if doubts is not None and any(note.startswith(_GUESSED) for note in notes):
        words = listing(map(quote, dict.fromkeys(_FOREIGN_WORD.findall(text))), 30)
        doubts.append(f"{file.name}: {_GUESSED} Check the spelling of {words}. {_RESAVE}.")
    return text


def decode(data: bytes, encoding: str | None, notes: list[str], remedy: str | None = None) -> str:
    """Decode by the byte-order mark, else `encoding`, else as UTF-16, UTF-8 or Windows-1252."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    remedy = remedy or (_RESAVE if marked else f"{_RESAVE}, or name its encoding, as in {_example()}")
    chosen = marked or encoding or _unmarked_utf16(data)
    if chosen is None:
        text = _utf8_or_windows(data, notes, remedy)
    else:
        text = _decode_as(data, chosen, remedy)
        if chosen != encoding and (encoding or chosen != "UTF-8"):
            notes.append(f"The text is {chosen} and was read as such.")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise PostcardError(
            f"Line {line} holds the control character {control.group()!r}, so the file is damaged, "
            f"is not text, or has an unusual encoding. {remedy}."
        )
    return text


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The text of `decode` as UTF-8. A file that is sound UTF-8 already is not turned into a string."""
    if encoding is None and _is_sound_utf8(data) and not data.startswith(2 * codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
        if b"\r" not in data:
            return data
        if _has_only_crlf(data):
            return data.replace(b"\r", b"")
        return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    try:
        return decode(data, encoding, notes).encode()
    except UnicodeEncodeError as error:
        raise PostcardError(f"The file is not valid {encoding} text. {_RESAVE}.") from error


def _is_sound_utf8(data: bytes) -> bool:
    """Whether the bytes are UTF-8, with no control characters but tabs and line ends."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    for start in range(0, len(data), _BLOCK_BYTES):
        block = data[start : start + _BLOCK_BYTES]
        text = np.frombuffer(block, np.uint8)
        if text.min() < ord("\t") or (text - np.uint8(_AFTER_RETURN)).min() <= _END_OF_FILE - _AFTER_RETURN:
            return False
        try:
            decoder.decode(block, final=start + _BLOCK_BYTES >= len(data))
        except UnicodeDecodeError:
            return False
    return True


def _has_only_crlf(data: bytes) -> bool:
    """Whether a line feed follows every carriage return."""
    text = np.frombuffer(data, np.uint8)
    blocks = (text[start : start + _BLOCK_BYTES + 1] for start in range(0, len(text), _BLOCK_BYTES))
    is_alone = (((block[:-1] == ord("\r")) & (block[1:] != ord("\n"))).any() for block in blocks)
    return not (data.endswith(b"\r") or any(is_alone))


def _example() -> str:
    return setting("encoding", "cp1250")


def _unmarked_utf16(data: bytes) -> str | None:
    """UTF-16 shows as a zero in most second bytes, since digits and delimiters are ASCII."""
    start = data[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "UTF-16-LE" if odd > even else "UTF-16-BE"
    return None


def _decode_as(data: bytes, encoding: str, remedy: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise PostcardError(
            f"Line {line} is not valid {encoding} text, so the file is damaged, is not text, "
            f"or has another encoding. {remedy}."
        ) from error


def _utf8_or_windows(data: bytes, notes: list[str], remedy: str) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        position = error.start
    # One encoding for a file that mixes two would split a level into two spellings.
    if _UTF8_LETTER.search(data) and b"\0" not in data:
        line = data.count(b"\n", 0, position) + 1
        raise PostcardError(
            f"Line {line} is not UTF-8, though other text in the file seems to be, "
            f"and a file must have one encoding. {remedy}."
        )
    text = _decode_as(data, "Windows-1252", remedy)
    word = _FOREIGN_WORD.search(text, max(position - 20, 0))
    notes.append(
        f"{_GUESSED} If {quote(word.group() if word else '')} is misspelt, name the encoding, as in {_example()}."
    )
    return text
