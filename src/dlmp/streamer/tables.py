"""The released path of what is now in `dlmp.files.tables`."""

from dlmp.files.tables import Rows, read_stream, read_table

__all__ = ["Rows", "read_stream", "read_table"]
