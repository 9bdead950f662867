"""Writing a file whole or not at all, and never over one of another kind."""

from postcard_files.outputs import check_output
from postcard_files.writing import write_atomic

__all__ = ["check_output", "write_atomic"]
