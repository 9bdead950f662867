"""Columns of a data frame as float64 numbers or as labels, whatever their dtype."""

from __future__ import annotations

import hashlib
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import BLOCK, Array
from postcard_core.data import orders
from postcard_core.errors import PostcardError, excerpt, listing, suggest

#: What `pandas.read_sas` makes of a zero in a transport file.
_SAS_ZERO = 16.0**-65


@attrs.frozen(eq=False)
class Labels:
    """A categorical column. A code of -1 is a missing value.

    `declared` is false for plain text. The first `ranked` levels stand in a declared order.
    """

    codes: Array
    levels: tuple[str, ...]
    declared: bool = True
    ranked: int = 0

    def __getitem__(self, rows: Any) -> Labels:
        return attrs.evolve(self, codes=self.codes[rows])

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def counts(self) -> Array:
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    @property
    def used(self) -> tuple[str, ...]:
        return tuple(level for level, count in zip(self.levels, self.counts, strict=True) if count)

    def text(self) -> Array:
        return np.array([*self.levels, None], dtype=object)[self.codes]

    def recoded(self, levels: Sequence[str]) -> Array:
        """Each row's position in `levels`, and -1 where it has none."""
        position = {level: index for index, level in enumerate(levels)}
        return np.array([*(position.get(level, -1) for level in self.levels), -1])[self.codes]


Column: TypeAlias = "Array | Labels"
#: A pandas, polars or Arrow table, or a mapping of columns.
Data: TypeAlias = Any


def label(value: object) -> str:
    """A level's text, the same for 1, 1.0 and True."""
    if not isinstance(value, str) and isinstance(value, numbers.Real | np.bool_):
        if isinstance(value, numbers.Integral):
            return excerpt(int(value), 5000)
        size = float(value)
        return str(int(size)) if size.is_integer() else f"{size:.15g}"
    return str(value)


def as_labels(column: Column) -> Labels:
    if isinstance(column, Labels):
        return attrs.evolve(column, declared=True)
    codes, values = pd.factorize(column, sort=True)
    return _merged(codes, [label(value) for value in values], declared=True)


def _merged(codes: Array, texts: list[str], *, declared: bool) -> Labels:
    """Labels in which equal texts are one level and blank text is missing."""
    levels = tuple(text for text in dict.fromkeys(texts) if text.strip())
    return Labels(Labels(codes, tuple(texts)).recoded(levels), levels, declared)


def as_numbers(name: str, column: Column) -> Array:
    """The column as numbers, read from its labels if need be."""
    if not isinstance(column, Labels):
        return column
    values = level_numbers(column)
    if wrong := [t for t, v, n in zip(column.levels, values, column.counts, strict=True) if n and np.isnan(v)]:
        raise PostcardError(f"Column {name!r} must hold numbers, but holds {listing(wrong)}. Correct or recode it.")
    return np.asarray(np.append(values, np.nan)[column.codes])


def level_numbers(column: Labels) -> Array:
    """Each level as a number, and NaN where it is none."""
    levels = np.array(column.levels, dtype=object)
    return np.asarray(pd.to_numeric(levels, errors="coerce"), dtype=np.float64)


def is_missing(column: Column) -> Array:
    return np.asarray(column.codes < 0 if isinstance(column, Labels) else np.isnan(column))


def as_frame(data: Data, argument: str = "data") -> pd.DataFrame:
    """A pandas frame from a pandas, polars or Arrow one, or from a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        return _with_arrow_orders(data)
    try:
        if isinstance(data, Mapping):
            return _with_arrow_orders(pd.DataFrame(dict(data), copy=False))
        if hasattr(data, "get_columns"):  # polars, whose to_pandas() would need pyarrow
            return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
        if hasattr(data, "to_pandas"):
            return _from_arrow(data)
    except ValueError as error:
        raise PostcardError(f"{argument} is not a table: {error}.") from None
    raise PostcardError(f"{argument} is a {type(data).__name__}, but must be a pandas or polars data frame.")


def _from_polars(column: Any) -> Any:
    values = column.to_numpy()
    if str(column.dtype).startswith("Enum"):
        return pd.Categorical(values, column.dtype.categories.to_list(), ordered=True)
    return pd.Categorical(values) if str(column.dtype).startswith("Categorical") else values


def _from_arrow(table: Any) -> pd.DataFrame:
    """pyarrow would rank the levels of later chunks after those of the first."""
    frame = table.to_pandas()
    for name, column in zip(getattr(table, "column_names", ()), getattr(table, "columns", ()), strict=False):
        if getattr(column, "num_chunks", 0) > 1 and orders.is_ordered(column.type) and name in frame:
            frame[name] = orders.as_categorical(column)
    return frame


def _with_arrow_orders(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its ordered Arrow columns as categoricals."""
    types = [getattr(dtype, "pyarrow_dtype", None) for dtype in frame.dtypes.tolist()]
    if ordered := [position for position, arrow_type in enumerate(types) if orders.is_ordered(arrow_type)]:
        frame = frame.copy(deep=False)
        for position in ordered:
            frame.isetitem(position, orders.as_categorical(frame.iloc[:, position].array.__arrow_array__()))
    return frame


@attrs.frozen(eq=False)
class Table:
    """The columns that a model uses.

    Attributes:
        index: The rows' names, for messages.
        durations: The columns that held lengths of time, and now hold days.
        dates: The columns that held dates, and now hold days since 1970.
        sas_zeros: The columns in which a misread zero was mended.
        unfilled: Imputed columns as they were before, which is how `is.na` sees them.
        batch: The number of trials of equal size that the rows make up. Each learns its own means and knots.
    """

    columns: Mapping[str, Column]
    index: pd.Index
    dates: frozenset[str] = frozenset()
    sas_zeros: tuple[str, ...] = ()
    unfilled: Mapping[str, Column] = attrs.field(factory=dict)
    batch: int = 1
    durations: frozenset[str] = frozenset()

    @classmethod
    def read(cls, frame: pd.DataFrame, names: Iterable[str], argument: str = "data") -> Table:
        columns, dates, zeros = dict[str, Column](), set[str](), list[str]()
        durations = set[str]()
        for name, series in locate(frame, names, argument).items():
            if _holds_durations(series):
                columns[name] = (pd.to_timedelta(series) / pd.Timedelta(days=1)).to_numpy(np.float64, na_value=np.nan)
                durations.add(name)
                continue
            if _holds_dates(series):
                columns[name] = _days(series)
                dates.add(name)
                continue
            column = columns[name] = _read(name, series)
            if not isinstance(column, Labels) and (misread := column == _SAS_ZERO).any():
                columns[name] = np.where(misread, 0.0, column)
                zeros.append(name)
        return cls(columns, frame.index, frozenset(dates), tuple(zeros), durations=frozenset(durations))

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: str) -> Column:
        return self.columns[name]

    def take(self, rows: Any) -> Table:
        columns, unfilled = ({name: c[rows] for name, c in part.items()} for part in (self.columns, self.unfilled))
        return attrs.evolve(self, columns=columns, index=self.index[rows], unfilled=unfilled)

    def assign(self, columns: Mapping[str, Column]) -> Table:
        return attrs.evolve(self, columns={**self.columns, **columns})

    def with_categories(self, names: Collection[str]) -> Table:
        return self.assign({name: as_labels(self[name]) for name in names})

    def rows(self, mask: Array) -> str:
        """`7 rows (3, 18, 40, ...)`."""
        count = int(mask.sum())
        return f"{count:,} row{'s' * (count != 1)} ({listing(self.index[mask][:6])})"

    def digest(self) -> str:
        """A SHA-256 of the names and values, whatever the columns' order and storage."""
        digest = hashlib.sha256()
        for name in sorted(self.columns):
            column = self[name]
            if isinstance(column, Labels):
                levels = sorted(column.used)
                digest.update(repr((name, levels)).encode())
                digest.update(column.recoded(levels).astype("<i8").data)
            else:
                digest.update(repr(name).encode())
                for start in range(0, len(column), BLOCK):
                    values = column[start : start + BLOCK] + 0.0  # one form of zero, and below one of NaN
                    values[np.isnan(values)] = np.nan
                    digest.update(values.astype("<f8", copy=False).data)
        return digest.hexdigest()


def locate(frame: pd.DataFrame, names: Iterable[str], argument: str = "data") -> dict[str, pd.Series]:
    """The one column of each name."""
    positions: dict[str, list[int]] = {}
    labels = frame.columns.tolist()
    for position, name in enumerate(labels):
        positions.setdefault(str(name), []).append(position)
    found = {}
    for name in dict.fromkeys(names):
        if name not in positions:
            hint = suggest(name, positions) or f" Its columns are {listing(positions, 12)}."
            raise PostcardError(f"Column {name!r} is not in {argument}.{hint}")
        if len(positions[name]) > 1:
            raise PostcardError(f"{argument} has several columns named {name!r}. Rename or drop the others.")
        found[name] = frame[labels[positions[name][0]]]
    return found


def _holds_dates(series: pd.Series) -> bool:
    if series.dtype == object:
        return pd.api.types.infer_dtype(series, skipna=True) in ("date", "datetime")
    return bool(series.dtype.kind == "M")


def _holds_durations(series: pd.Series) -> bool:
    if series.dtype == object:
        return pd.api.types.infer_dtype(series, skipna=True) in ("timedelta", "timedelta64")
    return bool(series.dtype.kind == "m")


def _days(series: pd.Series) -> Array:
    """By the clock on the wall, so that a change to summer time makes no day shorter."""
    times = pd.to_datetime(series, utc=series.dtype == object).dt.tz_localize(None)
    return np.asarray((times.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D"))


def _read(name: str, series: pd.Series) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        labels = _merged(series.cat.codes.to_numpy(), [label(v) for v in dtype.categories], declared=True)
        return attrs.evolve(labels, ranked=len(labels.levels)) if dtype.ordered else labels
    if dtype.kind in "biuf":
        plain = isinstance(dtype, np.dtype)
        with np.errstate(invalid="ignore"):
            found = np.asarray(series.to_numpy(np.float64) if plain else series.to_numpy(np.float64, na_value=np.nan))
        # R's NA is a signalling NaN, at which NumPy warns in every sum and cast.
        return np.where(gaps, np.nan, found) if dtype.kind == "f" and (gaps := np.isnan(found)).any() else found
    values = series.to_numpy(object)
    kind = pd.api.types.infer_dtype(values[~pd.isna(values)])
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
        return np.where(pd.isna(values), np.nan, values).astype(np.float64)
    if kind == "string":
        codes, levels = pd.factorize(values, sort=True)
        return _merged(codes, [str(level) for level in levels], declared=False)
    if texts := [value for value in values if isinstance(value, str)]:
        raise PostcardError(
            f"Column {name!r} mixes text ({listing(dict.fromkeys(texts))}) with other values. "
            "Correct those entries, or convert the whole column to numbers or to text."
        )
    if kind == "bytes":
        remedy = 'Read the file with an encoding, as in pandas.read_sas(path, encoding="latin-1"), or with pyreadstat.'
    else:
        remedy = "Convert it or leave it out."
    raise PostcardError(f"Column {name!r} holds {kind} values, but must hold numbers, labels or dates. {remedy}")
