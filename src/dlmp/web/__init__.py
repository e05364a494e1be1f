"""The market as people see it: the daemon's page, its JSON API, and the report."""
