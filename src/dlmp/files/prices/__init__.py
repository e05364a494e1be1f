"""Files of wholesale prices: a plain table, or a market operator's download."""
