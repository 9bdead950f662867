"""A Parquet column has an order only if the file declares one."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from postcard_cli.readers import read_table

LEVELS = ["low", "mid", "unused", "high"]
ROWS = ["high", "high", "mid", None, "low", "mid"]
FRAME = pd.DataFrame({"grade": pd.Categorical(ROWS, LEVELS, ordered=True)})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "t.parquet"


def order(path):
    table = read_table(path)
    assert ("does not store the order" in " ".join(table.notes)) == ("grade" not in table.level_order)
    return table.level_order.get("grade")


@pytest.mark.parametrize("size", [2, 6])
@pytest.mark.parametrize("options", [{}, {"data_page_version": "2.0", "write_page_checksum": True}, {"version": "1.0"}])
def test_pyarrow_keeps_the_order_in_its_dictionaries(path, size, options):
    FRAME.to_parquet(path, row_group_size=size, **options)
    assert order(path) == ("low", "mid", "high")
    FRAME.to_parquet(path, row_group_size=size, use_dictionary=False, **options)
    assert order(path) is None


def test_a_polars_enum(path):
    pl.DataFrame({"grade": pl.Series(ROWS, dtype=pl.Enum(LEVELS))}).write_parquet(path, row_group_size=2)
    assert order(path) == ("low", "mid", "high")


def test_plain_text_that_is_marked_as_ordered(path):
    described = pa.Table.from_pandas(FRAME).schema.metadata
    pq.write_table(pa.table({"grade": ROWS}).replace_schema_metadata(described), path)
    assert order(path) is None


def test_fastparquet_keeps_the_order_in_dictionaries_of_plain_text(path):
    """It writes no Arrow schema. This file has its layout, and its name in place of pyarrow's."""
    table = pa.Table.from_pandas(FRAME)
    with pq.ParquetWriter(path, table.schema, store_schema=False) as writer:
        writer.write_table(table, row_group_size=2)
        writer.add_key_value_metadata(table.schema.metadata)
    path.write_bytes(path.read_bytes().replace(b"parquet-cpp-arrow", b"fastparquet-pytho"))
    assert order(path) == ("low", "mid", "high")


@pytest.mark.parametrize(
    ("parts", "size", "expected"),
    [
        ([["mid", "high"], ["low", "mid"]], 2, ("low", "mid", "high")),
        ([["mid", "high"], ["low", "high"]], 2, None),
        ([["low", "high"], ["high", "low"]], 2, None),
        ([["mid", "high"], ["low", "mid"]], 4, None),
    ],
)
def test_parts_that_have_their_own_levels(path, parts, size, expected):
    chunks = [pa.array(pd.Categorical(part, part, ordered=True)) for part in parts]
    pq.write_table(pa.table({"grade": pa.chunked_array(chunks)}), path, row_group_size=size)
    assert order(path) == expected


def test_ordered_dates_rise(path):
    pd.DataFrame({"grade": pd.Categorical(pd.to_datetime(["2021-03-01", "2020-01-01"]), ordered=True)}).to_parquet(path)
    assert order(path) == ("2020-01-01", "2021-03-01")
