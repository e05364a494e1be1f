"""The service: the broker link, requests, the ledger, recovery, metrics and OpenADR."""

__all__: list[str] = []
