"""The table that tunes the alignment of streams."""

from dlmp.streamer.config.table import Table


class StreamsTable(Table):
    """`[streams]`"""
