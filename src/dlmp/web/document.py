"""The page's HTML: served with its scripts beside it, or as one file that holds them."""

import base64
import hashlib
from functools import cache
from importlib.resources import files
from string import Template

from dlmp.web.shapes import MarketView

_SCRIPTS = (
    *("text.js", "table.js", "plot.js", "limits.js", "overview.js", "prices.js", "feeder.js"),
    *("node.js", "participants.js", "grid.js", "records.js", "views.js", "choice.js", "main.js"),
)
# The charting library sets styles inline, and saves pictures through blobs.
_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data: blob:; "
    "base-uri 'none'; form-action 'none'; "
)


@cache
def scripts() -> dict[str, str]:
    """The page's scripts by file name."""
    from plotly.offline import get_plotlyjs

    own = "\n".join(map(_asset, _SCRIPTS))
    return {"plotly.js": get_plotlyjs(), "page.js": f'"use strict";\n{{\n{own}}}\n'}


def live_page() -> str:
    """The daemon's page. Its addresses are relative, so a proxy may serve it under any path."""
    return _html("script-src 'self'; connect-src 'self'", '<script src="page.js"></script>')


def report_page(view: MarketView) -> str:
    # With no `<` in the data, no name can end its element.
    data = view.model_dump_json().replace("<", "\\u003c")
    tags = [f'<script id="data" type="application/json">{data}</script>']
    # The page runs the charting library when it first draws a chart.
    tags.append(f'<script id="library" type="text/plain">{scripts()["plotly.js"]}</script>')
    tags.append(f"<script>{scripts()['page.js']}</script>")
    digests = [hashlib.sha256(script.encode()).digest() for script in scripts().values()]
    allowed = " ".join(f"'sha256-{base64.b64encode(digest).decode()}'" for digest in digests)
    return _html(f"script-src {allowed}", "\n".join(tags))


def _html(policy: str, tags: str) -> str:
    page = Template(_asset("page.html"))
    return page.substitute(policy=_POLICY + policy, style=_asset("page.css"), scripts=tags)


def _asset(name: str) -> str:
    return (files("dlmp.web") / "assets" / name).read_text(encoding="utf-8")
