"""The tables that describe devices and files as the field has them."""

from dlmp.streamer.config.table import Table


class DeviceTable(Table):
    """`[[device]]`"""


class RecordingTable(Table):
    """`[recording]`"""


class GatewayTable(Table):
    """`[gateway]`"""


class OpenAdrTable(Table):
    """`[openadr]`"""
