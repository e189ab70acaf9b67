"""The report as one HTML file, with its data, styles and scripts inside."""

import base64
import html

import msgspec
import numpy as np

from csemrt_daemon._web.assets import STATIC, plotly_js
from csemrt_daemon._web.query import Json

_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline';
  img-src data: blob:">
<title>{title}</title>
<link rel="icon" href="data:,">
<style>{styles}</style>
</head>
<body>
<main><h1>{title}</h1><nav></nav><noscript>This report needs JavaScript.</noscript></main>
<script id="sections" type="application/json">{sections}</script>
<script>{plotly}</script>
<script type="module">{script}</script>
</body>
</html>
"""


def _compact(value: object) -> object:
    """Plotly reads arrays as base64, which is a third of the size. Seven digits draw well."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return {"dtype": "f4", "bdata": base64.b64encode(value.astype("<f4").tobytes()).decode()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise NotImplementedError(type(value))


def _static(*names: str) -> str:
    return "\n".join((STATIC / name).read_text("utf-8") for name in names)


def document(title: str, sections: list[Json]) -> str:
    data = msgspec.json.encode(sections, enc_hook=_compact).decode()
    return _PAGE.format(
        title=html.escape(title),
        styles=_static("panels.css", "report.css"),
        sections=data.replace("<", "\\u003c"),  # so that no name can close the script
        plotly=plotly_js().read_text("utf-8"),
        script=_static("panels.js", "report.js"),
    )
