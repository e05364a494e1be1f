"""A market among other operators: their files, their messages, and the rounds in a daemon."""
