"""`dlmp check`: checks of a configuration, a broker login and a ledger."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from dlmp.config import Config
    from dlmp.streamer.mqtt.login import Login


def check(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The market's TOML file.")],
    broker: Annotated[
        str | None,
        typer.Option(metavar="mqtt://HOST:PORT", help="The broker, in place of [mqtt] broker."),
    ] = None,
    connect: Annotated[
        bool, typer.Option("--connect", help="Also log in to the broker. Nothing is published.")
    ] = False,
    state: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Also check this state folder, for [store] folder."),
    ] = None,
    reproduce: Annotated[
        str | None,
        typer.Option(
            metavar="TIME|last|all", help="Clear stored periods again from their stored inputs."
        ),
    ] = None,
) -> None:
    """Check a configuration and the files that it names, and a broker or a ledger if asked."""
    from dlmp.common.errors import InputError
    from dlmp.config import load_config
    from dlmp.daemon.config_checks import cautions, require_servable
    from dlmp.daemon.openadr import OpenAdr
    from dlmp.daemon.store.schema import FILE
    from dlmp.engine.pipeline import Pipeline
    from dlmp.streamer.mqtt.login import Login

    market = load_config(config).overridden()
    require_servable(market)
    pipeline = Pipeline(market)
    market, nodes = pipeline.config, pipeline.nodes
    _read_unused_network(market)
    OpenAdr(market, nodes).close()
    address = market.mqtt.broker if broker is None else broker
    login = Login.of(address, market.mqtt)
    table, state = market.market, state or market.store.folder
    if reproduce and not state:
        raise InputError("--reproduce needs a ledger: give --state")
    typer.echo(
        f"{config}: market {table.name}, model {table.model}, policy {table.policy}. "
        f"Buses: {len(market.bus)}. Lines: {len(market.line)}. "
        f"Participants: {len(market.participants)}."
    )
    if market.by_phase or market.whole_network:
        typer.echo(
            f"Prices: {len(nodes):,} nodes at {len({node.bus for node in nodes}):,} buses"
            f"{', by phase' * market.by_phase}. Buses with a device: {len(market.buses)}."
        )
    for caution in cautions(market, len(nodes), address, login, state is not None):
        typer.echo(f"Caution: {caution}")
    sound = not connect or _can_log_in(address, login)
    if state and (reproduce or state.is_file() or (state / FILE).exists()):
        sound &= _ledger_is_sound(state, market, reproduce)
    elif state:
        typer.echo(f"{state}: there is no ledger yet.")
    raise typer.Exit(0 if sound else 1)


def _read_unused_network(config: "Config") -> None:
    """Read a network file that this model leaves unread, since `--model` may choose another."""
    from dlmp.config.plugins import needs_network
    from dlmp.files.networks.opendss import read_opendss
    from dlmp.files.networks.read import is_unbalanced, read_network

    path = config.network.file if config.network else None
    if path and not needs_network(config.market.model):
        (read_opendss if is_unbalanced(path) else read_network)(path)


def _can_log_in(address: str, login: "Login") -> bool:
    import asyncio

    from dlmp.streamer.mqtt.client import MqttError, connect

    async def log_in() -> None:
        async with connect(address, lambda *_: None, login=login):
            pass

    try:
        asyncio.run(log_in())
    except MqttError as error:
        typer.echo(f"Fault: no connection to {address} ({error}).")
        return False
    typer.echo(f"{address}: logged in.")
    return True


def _ledger_is_sound(state: Path, market: "Config", reproduce: str | None) -> bool:
    from dlmp.common.errors import InputError
    from dlmp.common.times import iso, option_time
    from dlmp.daemon.store.audit import TOLERANCE, largest_difference
    from dlmp.daemon.store.ledger import Ledger
    from dlmp.daemon.store.store import require_same_market

    with Ledger(state) as ledger:
        if last := ledger.last():
            require_same_market(ledger, market)
        if damage := ledger.damage():
            typer.echo(f"Fault: {ledger.path} is damaged ({damage}): restore it from a backup.")
            return False
        typer.echo(f"{ledger.path}: sound. Last clearing: {iso(last) if last else 'none'}.")
        if reproduce is None:
            return True
        if reproduce in ("last", "all"):
            times = ledger.detailed()[-1 if reproduce == "last" else 0 :]
        else:
            times = list(filter(None, [option_time("--reproduce", reproduce)]))
        if not times:
            raise InputError(f"{ledger.path}: there is no clearing to reproduce yet")
        differences = {at: largest_difference(ledger, at) for at in times}
    wrong = {at: size for at, size in differences.items() if not size <= TOLERANCE}
    for at, size in wrong.items():
        typer.echo(f"Fault: the clearing of {iso(at)} is not reproduced: it differs by {size:.2g}.")
    typer.echo(
        f"Reproduced {len(times) - len(wrong):,} of {len(times):,} clearings. "
        f"Largest difference: {max(differences.values()):.2g}."
    )
    return not wrong
