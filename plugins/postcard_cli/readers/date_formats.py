"""The display formats by which SAS, Stata and SPSS mark a number as a date, and what that number counts."""

import datetime
import re

import attrs

from postcard_cli.readers import files, records
from postcard_cli.readers.cells import Cell, to_cell
from postcard_cli.readers.options import ReadOptions
from postcard_cli.readers.raw import Cells, RawColumn

_1960, _1582 = datetime.datetime(1960, 1, 1), datetime.datetime(1582, 10, 14)
_DAY, _SECOND, _MILLISECOND = (datetime.timedelta(**{unit: 1}) for unit in ("days", "seconds", "milliseconds"))
_WIDTH = r"\d*(\.\d*)?"


@attrs.frozen
class Clock:
    """What a number counts. Without an `epoch` it is a time of day. With `whole_days` the time is dropped."""

    unit: datetime.timedelta
    epoch: datetime.datetime | None
    whole_days: bool = False

    def cell(self, number: Cell) -> Cell:
        """A stored number as ISO text."""
        if not isinstance(number, float):
            return number
        try:
            instant = (self.epoch or _1960) + number * self.unit
        except OverflowError:
            return records.far_date(number)
        return to_cell(instant.time() if self.epoch is None else instant.date() if self.whole_days else instant)


def _named(names: str) -> str:
    return f"(?i:{'|'.join(names.split())}){_WIDTH}"


_SAS = {
    _named(
        "DATE DAY DOWNAME (DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]? YYQZ YYMON MONYY MONNAME MONTH QTRR? YEAR "
        "JULDAY JULIAN PDJUL[GI] WEEKDAT[EX] WEEKDAY (YY)?WEEK[UVW] WORDDAT[EX] (B|E|IS|ND)8601DA NLDATE[A-Z]* "
        "[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX) H(EB)?DATE MINGUO J?NENGO"
    ): Clock(_DAY, _1960, whole_days=True),
    _named(
        "DATETIME DATEAMPM MDYAMPM DT(DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC) (B|E|IS|ND)8601(D[NTXZ]|LX) NLDATM[A-Z]* "
        "[A-Z]{3}DFDT"
    ): Clock(_SECOND, _1960),
    _named("TIME TIMEAMPM TOD HHMM (B|E|IS)8601TM"): Clock(_SECOND, None),
}
_FORMATS: dict[str, dict[str, Clock]] = {
    files.SAS: _SAS,
    files.XPORT: _SAS,
    files.JSON: {name: attrs.evolve(clock, whole_days=False) for name, clock in _SAS.items() if clock.epoch},
    files.STATA: {r"%-?t?d.*": Clock(_DAY, _1960, whole_days=True), r"%-?t[cC].*": Clock(_MILLISECOND, _1960)},
    files.SPSS: {
        _named("[AEJS]?DATE MOYR QYR WKYR"): Clock(_SECOND, _1582, whole_days=True),
        _named("DATETIME YMDHMS"): Clock(_SECOND, _1582),
        _named("D?TIME"): Clock(_SECOND, None),
    },
}
_STATA_PERIODS = {"w": "weeks", "m": "months", "q": "quarters", "h": "half-years", "b": "business days"}


def with_dates(column: RawColumn, kind: str, display: str, options: ReadOptions, notes: list[str]) -> RawColumn:
    """The column with its numbers as dates, if its format says so and the plan does not call it a quantity."""
    if column.stored_as_text or options.is_numeric(column.name):
        return column
    if kind == files.STATA and (period := re.match(r"%-?t([wmqhb])", display)):
        notes.append(
            f"{column.name!r} has the format {display}, and was read as a count of {_STATA_PERIODS[period[1]]}."
        )
    clock = next((clock for name, clock in _FORMATS[kind].items() if re.fullmatch(name, display.strip())), None)
    if clock is None:
        return column
    full = column.cells.in_full()
    return RawColumn(column.name, Cells.of_codes([*map(clock.cell, full.listed)], full.codes), date_format=display)
