"""A running market's defaults for amounts of money, in its own currency."""

import logging

import numpy as np

from dlmp.config import Config
from dlmp.engine.schedule import Schedule
from dlmp.market.case import dollar_size

log = logging.getLogger(__name__)

_AMOUNTS = {"market": ("scarcity_price",), "bids": ("price_cap", "price_floor")}


def in_own_currency(config: Config, schedule: Schedule) -> Config:
    """With each amount that was left out moved to the level of the registered prices.

    It is done once, so no bid and no later price can move the market's rules.
    """
    prices = list(schedule.wholesale.values()) or [config.substation.price or 0.0]
    if (size := dollar_size(np.array(prices), config.participants)) == 1:
        return config
    for name, keys in _AMOUNTS.items():
        table = getattr(config, name)
        moved = {k: size * getattr(table, k) for k in keys if k not in table.model_fields_set}
        for key, amount in moved.items():
            log.warning("Prices are not in dollars, so [%s] %s is %g", name, key, amount)
        config = config.model_copy(update={name: table.model_copy(update=moved)})
    return config
