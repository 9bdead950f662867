"""The century of a year that is written with two digits."""

import datetime
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from postcard_cli.readers.dates import by_format
from postcard_cli.readers.options import ReadOptions, setting
from postcard_core import PostcardError

_TWO_DIGITS = re.compile(r"%[yxD]")
_BIRTH = re.compile(r"birth|brth|born|dob|geb|naiss|nacim", re.IGNORECASE)
_YEARS_PLANNED_AHEAD = 10


class Placed(NamedTuple):
    """The dates of a column, and what is to be said of their century."""

    dates: Mapping[str, datetime.datetime]
    remark: str | None = None
    warning: str | None = None


def in_their_century(
    dates: Mapping[str, datetime.datetime], name: str, options: ReadOptions, locate: Callable[[str], str]
) -> Placed:
    """Without `latest_year`, 69 to 99 are of the last century, as in `strptime`, unless that cannot be believed."""
    if not _TWO_DIGITS.search(options.date_format or ""):
        return Placed(dates)
    short = {text: date for text, date in dates.items() if by_format(text, options.date_format)}
    if not short:
        return Placed(dates)
    warning = None
    if (latest := options.latest_year_in(name)) is None:
        warning = _doubt(short, name, locate)
    else:
        for text, date in short.items():
            try:
                short[text] = date.replace(year=latest - (latest - date.year) % 100)
            except ValueError:
                raise PostcardError(
                    f"{locate(text)}, a day that does not exist with latest_year = {latest}. Correct one of them."
                ) from None
    years = [date.year for date in short.values()]
    return Placed({**dates, **short}, f"Two-digit years were read as {min(years)} to {max(years)}", warning)


def _doubt(dates: Mapping[str, datetime.datetime], name: str, locate: Callable[[str], str]) -> str | None:
    last, today = max(dates, key=lambda text: dates[text].date()), datetime.date.today()
    is_future, is_birth = dates[last].date() > today, _BIRTH.search(name) is not None
    if not (is_future or (is_birth and dates[last].year >= 2000)):
        return None
    text = (
        f"{locate(last)}, whose two-digit year reads as {dates[last].year}{', in the future' * is_future}. To settle "
        f"the century, give the last year that the column can hold, as in {setting('latest_year', {name: today.year})}."
    )
    if is_future and (is_birth or dates[last].year > today.year + _YEARS_PLANNED_AHEAD):
        raise PostcardError(text)
    return text
