"""The messages' JSON Schemas. `python -m dlmp.daemon.schemas DIR` writes them."""

import json
import sys
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from dlmp.common.text_files import write_whole
from dlmp.daemon import requests
from dlmp.engine.hierarchy.messages import Downward, Upward
from dlmp.streamer.mqtt import messages
from dlmp.streamer.mqtt.measurements import Measurement

MODELS: dict[str, Any] = {
    "pmu": Measurement | list[Measurement],
    "bid": requests.BidMessage,
    "report": requests.ReportMessage,
    "wholesale": requests.WholesaleMessage,
    "forecast": requests.ForecastMessage,
    "meter": requests.MeterRow | requests.MeterRows,
    "price": messages.PriceMessage,
    "dispatch": messages.DispatchMessage,
    "reply": messages.ReplyMessage,
    "status": messages.StatusMessage,
    "child-bid": Upward,
    "child-award": Downward,
}


def schemas() -> dict[str, dict[str, Any]]:
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {name: dialect | TypeAdapter(model).json_schema() for name, model in MODELS.items()}


def main() -> None:
    for name, schema in schemas().items():
        with write_whole(Path(sys.argv[1]) / f"{name}.json") as file:
            file.write(json.dumps(schema, indent=2) + "\n")


if __name__ == "__main__":
    main()
