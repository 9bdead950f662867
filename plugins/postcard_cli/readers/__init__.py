"""Read data files as trial statisticians get them. The rules are listed in docs/data-files.md."""

from postcard_cli.readers.decoding import read_text
from postcard_cli.readers.options import ReadOptions
from postcard_cli.readers.table import OpenTable, Table, open_table, read_table

__all__ = ["OpenTable", "ReadOptions", "Table", "open_table", "read_table", "read_text"]
