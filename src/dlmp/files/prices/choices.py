"""Which column and which rows of a price file are the substation's."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from dlmp.common.arrays import Integers, Mask, Reals
from dlmp.common.channel_names import squeezed, words
from dlmp.common.errors import InputError
from dlmp.common.text import Names, folded, listed, quoted, suggestion
from dlmp.config.market import PriceFileKeys
from dlmp.files.prices.layouts import END, PRICE, REPEATED, Layout, columns, layout_of
from dlmp.files.tables.header import Header
from dlmp.files.tables.rows import Rows

LIKE_A_PRICE = re.compile(
    r"(?i)price|preis|precio|(?<![a-z])(?:pri[sx]|lb?mp|rrp)(?![a-z])|(?:/|per).?[mk]wh"
)
_SHOWN = 20
_SHORT_DAY_NS = 23 * 3600 * 10**9


class ChoiceNeeded(InputError):
    """A sound file that holds more than one series of prices, or can be read two ways."""

    @classmethod
    def of(cls, where: object, why: str, key: str, value: str, column: str = "") -> "ChoiceNeeded":
        """With a line of TOML to add. `column` makes it an inline table."""
        column, value = (json.dumps(text[:100], ensure_ascii=False) for text in (column, value))
        value = value if column == '""' else f"{{ {column} = {value} }}"
        return cls(f"{where}: {why}: choose in [substation], with a line such as {key} = {value}")


def price_place(header: Header, layout: Layout, keys: PriceFileKeys) -> int:
    """The column of prices. In a table with a column for each node, `price_node` chooses it."""
    names = header.names
    if keys.price_column is not None:
        return _named_column(header, keys.price_column, "price_column")
    found = columns(names, layout.price) or columns(names, PRICE) or columns(names, "value")
    likely = found or [k for k, name in enumerate(names) if LIKE_A_PRICE.search(name)]
    if keys.price_node is not None:
        found = [k for k in likely if _mentions(names[k], keys.price_node)] or found
    if len(found) == 1:
        return found[0]
    if likely := found or likely:
        why = "several columns hold a price" if likely[1:] else "a column may hold the price"
        why += f" ({listed((names[k] for k in likely), _SHOWN)})"
        raise ChoiceNeeded.of(header.where, why, "price_column", names[likely[0]])
    raise InputError(
        f"{header.where}: there is no column 'price' among {listed(names, _SHOWN)}: name the one "
        "that holds it in [substation] price_column"
    )


def chosen_rows(blocks: Iterable[Rows], keys: PriceFileKeys) -> Rows:
    """The rows of the chosen node that have the chosen cells, in the file's order."""
    kept: list[Rows] = []
    tests: list[_Test] = []
    for rows in blocks:
        if not kept:
            tests = list(_tests(rows.sheet.header, keys))
        for test in tests:
            rows = rows.take(np.flatnonzero(test.passes(rows)))
        kept.append(rows)
        # A whole market's file need not be read to its end to be asked about.
        require_one_node(rows)
    for test in tests:
        test.require_met(kept[0].sheet.header)
    cells = [pa.concat_arrays(own) for own in zip(*(rows.columns for rows in kept), strict=True)]
    lines = np.concatenate([np.asarray(rows.lines) for rows in kept])
    return Rows(kept[0].sheet, lines, cells, kept[0].word)


def require_one_node(rows: Rows, *, times_repeat: bool = False) -> None:
    names = rows.sheet.header.names
    layout = layout_of(names)
    # In a plain table these may name a tariff's times of day.
    vague = [] if layout.published or times_repeat else columns(names, "zone|name")
    for place in columns(names, *layout.nodes):
        if place not in vague and len(nodes := _values(rows, place)) > 1:
            why = f"{quoted(names[place])} names several nodes ({listed(nodes, _SHOWN)})"
            raise ChoiceNeeded.of(rows.sheet.path, why, "price_node", nodes[0])


def require_one_series(rows: Rows, place: int, times: Integers, prices: Reals) -> None:
    """Ask for a choice where one time has several rows, and a column of names tells them apart."""
    sheet, names = rows.sheet, rows.sheet.header.names
    order = np.argsort(times, kind="stable")
    same = np.diff(times[order]) == 0
    one, other = order[:-1][same], order[1:][same]
    if not (differ := abs(prices[one] - prices[other]) > 0).any():
        return
    require_one_node(rows, times_repeat=True)
    taken = {place, sheet.zone_column, *sheet.time_columns, *columns(names, REPEATED, END)}
    apart = []
    for column in sorted(set(range(len(names))) - taken):
        cells, codes = rows.names(column, blanks=True)
        if count := (codes[one] != codes[other])[differ].sum():
            numbers = all(re.fullmatch(r"[-+\d.,:/ ]*", cell) for cell in cells)
            if not numbers or (len(rows) <= 4 * count and _counted(cells)):
                apart.append((numbers, -count, column))
    if apart:
        numbers, _, column = min(apart)
        if (
            numbers
            and (np.diff(np.unique(times)) >= _SHORT_DAY_NS).all()
            and len(_values(rows, column)) > 12
        ):
            raise InputError(
                f"{sheet.path}: each date has a price for each {quoted(names[column])}, which is "
                "not read as a time of day: give each interval's start in a column 'time'"
            )
        kinds = _values(rows, column)
        why = f"one time has a price for each {quoted(names[column])} ({listed(kinds, _SHOWN)})"
        raise ChoiceNeeded.of(sheet.path, why, "price_where", kinds[0], names[column])


class _Test:
    """A cell that rows must have in one of some columns. It remembers the others that it saw."""

    def __init__(self, key: str, wanted: str | int, places: Sequence[int]) -> None:
        self._key, self._wanted, self._places = key, str(wanted), places
        self._seen: dict[str, None] = {}
        self._met = False

    def passes(self, rows: Rows) -> Mask:
        passed, finder = np.zeros(len(rows), bool), Names([self._wanted])
        for place in self._places:
            cells, codes = rows.names(place, blanks=True)
            # ENTSO-E writes the area NL as BZN|NL.
            fits = [bool(finder.find(c) or finder.find(c.partition("|")[2])) for c in cells]
            passed |= np.array(fits, bool)[codes]
        self._seen |= dict.fromkeys(_values(rows, self._places[0]))
        self._met |= bool(passed.any())
        return passed

    def require_met(self, header: Header) -> None:
        if not self._met:
            raise InputError(
                f"{header.where}: no row has {quoted(self._wanted)} in "
                f"{quoted(header.names[self._places[0]])}, only {listed(self._seen, _SHOWN)}. For "
                f"[substation] {self._key}, {suggestion(self._wanted, self._seen, 'choose one')}"
            )


def _tests(header: Header, keys: PriceFileKeys) -> Iterator[_Test]:
    names, layout = header.names, layout_of(header.names)
    if (node := keys.price_node) is not None:
        price = names[price_place(header, layout, keys)]
        captions = [price, header.title, *(name for name in names if "|" in name)]
        if places := columns(names, *layout.nodes):
            yield _Test("price_node", node, places)
        elif not any(_mentions(caption, node) for caption in captions):
            raise InputError(
                f"{header.where}: none of {listed(names, _SHOWN)} is known to name the node "
                f"{quoted(node)}: remove [substation] price_node, or give price_where in its place"
            )
    usual = {k: cell for name, cell in layout.where.items() for k in columns(names, name)}
    given = {_named_column(header, name, "price_where"): c for name, c in keys.price_where.items()}
    for place, cell in {**usual, **given}.items():
        yield _Test("price_where", cell, [place])


def _named_column(header: Header, name: str, key: str) -> int:
    for form in (str, folded, squeezed):
        if len(found := [k for k, own in enumerate(header.names) if form(own) == form(name)]) == 1:
            return found[0]
    raise InputError(
        f"{header.where}: [substation] {key} names {quoted(name)}, which is not just one of "
        f"{listed(header.names, _SHOWN)}: {suggestion(name, header.names, 'choose one')}"
    )


def _counted(cells: Sequence[str]) -> bool:
    """Whether numbers are whole, as the numbers of nodes and of periods are."""
    return all(cell.isdigit() for cell in cells)


def _mentions(text: str, node: str | int) -> bool:
    return f" {words(str(node))} " in f" {words(text)} "


def _values(rows: Rows, place: int) -> list[str]:
    cells, codes = rows.names(place, blanks=True)
    own = {folded(cells[code]): cells[code] for code in np.unique(codes).tolist()}
    return [cell for cell in own.values() if cell]
