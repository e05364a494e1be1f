"""The world outside: feeders, loads, devices and participants."""
