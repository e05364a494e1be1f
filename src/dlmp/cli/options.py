"""Options that several commands take."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from dlmp.config.field import RecordingTable

Model = Annotated[
    str | None, typer.Option(metavar="NAME", help="The grid model, in place of [market] model.")
]
Preset = Annotated[
    str,
    typer.Option(
        metavar="NAME", help="How real the feeder and meters are: bench, precise, rough or field."
    ),
]
Policy = Annotated[
    str | None, typer.Option(metavar="NAME", help="The policy, in place of [market] policy.")
]
Recordings = Annotated[
    list[Path],
    typer.Argument(
        metavar="RECORDING...", help="CSV, Parquet or capture files, or folders of them."
    ),
]
MarketFile = Annotated[Path, typer.Option(metavar="FILE", help="The market's TOML file.")]
State = Annotated[Path, typer.Argument(metavar="STATE", help="The daemon's state folder.")]
RecordingKeys = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=VALUE",
        help="A key of [recording], such as time_zone=Europe/Berlin. Repeatable.",
    ),
]
SubstationKeys = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=VALUE", help="A key of [substation], such as price_node=WEST."),
]


def recording_table(pairs: Iterable[str] | None) -> "RecordingTable":
    from dlmp.config.checks import validate
    from dlmp.config.field import RecordingTable

    stated = {key.strip(): value for key, _, value in (p.partition("=") for p in pairs or ())}
    return validate(RecordingTable, stated, "--recording")


@contextmanager
def naming_options() -> Iterator[None]:
    """Where a reader's error names a key of the configuration, name the option that gives it."""
    from dlmp.common.errors import InputError

    try:
        yield
    except InputError as error:
        text = re.sub(r"\[market\] meter_(\w+)", r"--meter-\1", str(error))
        if "[recording]" in text:
            text += " (here, as --recording KEY=VALUE)"
        if re.search(r"\[substation\](?! plausible)", text):
            text += " (here, as --substation KEY=VALUE)"
        raise InputError(text) from None


Start = Annotated[
    str | None, typer.Option(metavar="TIME", help="The first clearing, or a day in UTC.")
]
End = Annotated[
    str | None, typer.Option(metavar="TIME", help="The first clearing that is left out.")
]
Tariff = Annotated[
    float | None,
    typer.Option(
        metavar="PRICE", help="A fixed flat price per MWh. By default, the wholesale price."
    ),
]
