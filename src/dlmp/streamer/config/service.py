"""The tables that only the daemon reads."""

from dlmp.streamer.config.table import Table


class MqttTable(Table):
    """`[mqtt]`"""


class MetricsTable(Table):
    """`[metrics]`"""
