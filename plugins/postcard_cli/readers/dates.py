"""Dates written as text. The typed dates of every format arrive here as ISO text."""

import datetime
import re
from collections.abc import Callable, Sequence

from postcard_cli.readers.cells import quote
from postcard_cli.readers.options import setting
from postcard_core import PostcardError

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number for number, name in enumerate(_MONTH_NAMES.split(), start=1) for spelling in (name, name[:3])
} | {"sept": 9}
_MONTH = "|".join(_MONTHS)
_FLAGS = re.IGNORECASE | re.ASCII

_LOOKS_LIKE_DATE = (
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){1,2}"
    r"|\d\d?[- ]?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ]?(\d\d){1,2})([ T:].*)?"
)
DATE_OR_TIME = re.compile(_LOOKS_LIKE_DATE + r"|\d\d?:\d\d(:[\d.]+)?", re.IGNORECASE)
"""Text that must not be taken for a category, whether or not it can be read as a date."""
_DATE = re.compile(_LOOKS_LIKE_DATE, re.IGNORECASE)

_TIME = (
    r"(?:[ T:](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?)?"
)
_ONE_MEANING = [
    re.compile(pattern + _TIME, _FLAGS)
    for pattern in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        rf"(?P<day>\d\d?)\.?[-/ ]?(?P<month>{_MONTH})[-/ ]?(?P<year>\d{{4}})",
        rf"(?P<month>{_MONTH})\.? (?P<day>\d\d?),? (?P<year>\d{{4}})",
    )
]
_EITHER_ORDER = re.compile(r"(?P<left>\d\d?)([-/.])(?P<right>\d\d?)\2(?P<year>\d{4})" + _TIME, _FLAGS)
_UNKNOWN = r"(?:UNK?|UK|NK|XX|-+)"
_PARTIAL = re.compile(
    rf"(?:19|20)\d\d-(?:0[1-9]|1[0-2]|{_UNKNOWN})(?:-{_UNKNOWN})?|\d{{4}}-{_UNKNOWN}-\d\d|\d\d?/\d{{4}}"
    rf"|(?:{_UNKNOWN}[-/ ]?)?(?:{_MONTH}|{_UNKNOWN})[-/ ]?\d{{4}}|{_UNKNOWN}[-/.]\d\d?[-/.]\d{{4}}",
    _FLAGS,
)


def is_date(text: str, date_format: str | None) -> bool:
    """Whether a text is meant as a whole date, though it may be an impossible or ambiguous one."""
    return bool(_DATE.fullmatch(text) or _with_one_meaning(text) or by_format(text, date_format))


def is_partial(text: str) -> bool:
    """Whether a text is a date that lacks its day or month."""
    return _PARTIAL.fullmatch(text) is not None


def read_dates(
    texts: Sequence[str], date_format: str | None, locate: Callable[[str], str], as_missing: Callable[[str], str]
) -> dict[str, datetime.datetime]:
    """The date and time of each text of a column. All have a time zone, or none has."""
    dates = {text: date for text in texts if (date := by_format(text, date_format))}
    rest = [text for text in texts if text not in dates]
    _refuse_two_ways(texts, locate)
    day_first = None if date_format else _day_comes_first(rest, locate)
    for text in rest:
        match = _with_one_meaning(text) or (None if day_first is None else _EITHER_ORDER.fullmatch(text))
        if match is None:
            raise PostcardError(f"{locate(text)}, {_fault(text, date_format)}, or set {as_missing(text)}.")
        try:
            dates[text] = _build(match.groupdict(), bool(day_first))
        except ValueError as error:
            raise PostcardError(
                f"{locate(text)}, which is not a date and time that exists ({error}). Correct it, or set "
                f"{as_missing(text)}."
            ) from None
    zoned = [text for text, date in dates.items() if date.tzinfo]
    if 0 < len(zoned) < len(dates):
        raise PostcardError(
            f"{locate(zoned[0])}, with a time zone, but other dates have none. Give all of them one, or none."
        )
    return dates


def _with_one_meaning(text: str) -> re.Match[str] | None:
    for pattern in _ONE_MEANING:
        if match := pattern.fullmatch(text):
            return match
    return None


def by_format(text: str, date_format: str | None) -> datetime.datetime | None:
    """The date of a text that fits the plan's form."""
    # Without its leading zeros, 2014112 may be in January or in November.
    if date_format is None or (text.isdigit() and len(text) % 2):
        return None
    try:
        date = datetime.datetime.strptime(text, date_format)
    except ValueError:
        return None
    return None if text.isdigit() and date.strftime(date_format) != text else date


def _refuse_two_ways(texts: Sequence[str], locate: Callable[[str], str]) -> None:
    """A spreadsheet that expects the other order converts the dates that it can, and swaps their day and month."""
    unordered = next(filter(_EITHER_ORDER.fullmatch, texts), None)
    if unordered and (iso := next(filter(_ONE_MEANING[0].fullmatch, texts), None)):
        raise PostcardError(
            f"{locate(unordered)} beside dates such as {quote(iso)}, so a spreadsheet may have swapped day and "
            "month in some rows. Check the dates, and write them all in one way."
        )


def _day_comes_first(texts: Sequence[str], locate: Callable[[str], str]) -> bool | None:
    """The order that a day above 12 proves. None if no date needs one."""
    matches = [match for text in texts if (match := _EITHER_ORDER.fullmatch(text))]
    if not matches:
        return None
    day_first = next((match.string for match in matches if int(match["left"]) > 12 >= int(match["right"])), None)
    month_first = next((match.string for match in matches if int(match["right"]) > 12 >= int(match["left"])), None)
    if day_first and month_first:
        raise PostcardError(
            f"{locate(day_first)}, with the day first, but also {quote(month_first)}, with the month first. "
            "A column must use one order. Correct the file."
        )
    if not (day_first or month_first):
        first = matches[0]
        mark, time = first[2], " %H:%M" * bool(first["hour"]) + ":%S" * bool(first["second"])
        raise PostcardError(
            f"{locate(first.string)}, and no date in the column shows whether the day or the month comes first. "
            f"Set {setting('date_format', f'%d{mark}%m{mark}%Y{time}')} if it is the day, or "
            f'date_format = "%m{mark}%d{mark}%Y{time}" if it is the month.'
        )
    return bool(day_first)


def _fault(text: str, date_format: str | None) -> str:
    if is_partial(text) or re.fullmatch(r"(19|20)\d\d", text):
        return "a partial date, and days cannot be counted from it. Complete it by the rule of the analysis plan"
    if date_format:
        return f"which does not fit date_format = {quote(date_format)}. Correct the value or the setting"
    if _DATE.fullmatch(text):
        return (
            "a date whose century, order or time is not plain. Write it as 2014-01-31 or 2014-01-31T09:30, "
            'or give its form, as in date_format = "%d/%m/%y"'
        )
    return "which is not a date, and a column of dates must hold only dates. Replace it with a date"


def _build(parts: dict[str, str], day_first: bool) -> datetime.datetime:
    if "left" in parts:
        day, month = (parts["left"], parts["right"]) if day_first else (parts["right"], parts["left"])
    else:
        day, month = parts["day"], parts["month"]
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        if not 1 <= hour <= 12:
            raise ValueError("hour must be in 1..12")
        hour = hour % 12 + (12 if parts["half"].upper() == "PM" else 0)
    return datetime.datetime(
        int(parts["year"]),
        _MONTHS.get(month.lower()) or int(month),
        int(day),
        hour,
        int(parts["minute"] or 0),
        int(parts["second"] or 0),
        int((parts["fraction"] or "").ljust(6, "0")[:6]),
        _zone(parts["zone"]),
    )


def _zone(text: str | None) -> datetime.tzinfo | None:
    if text is None:
        return None
    if text.upper() in ("Z", "UTC"):
        return datetime.UTC
    digits = text[1:].replace(":", "")
    offset = datetime.timedelta(hours=int(digits[:2]), minutes=int(digits[2:] or 0))
    return datetime.timezone(-offset if text[0] == "-" else offset)
