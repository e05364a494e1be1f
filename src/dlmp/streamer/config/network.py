"""The table that names a known network."""

from dlmp.streamer.config.table import Table


class NetworkTable(Table):
    """`[network]`"""
