"""A market among other operators: their files, their messages, and its part in the rounds."""
