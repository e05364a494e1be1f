"""The daemon: MQTT in, the pipeline on a thread of its own, MQTT and metrics out."""
