"""What every table of the configuration has in common."""

from dlmp.market.settings import PolicySettings


class Table(PolicySettings):
    pass
