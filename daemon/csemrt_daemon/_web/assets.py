"""Where the page's files are. plotly.js comes from the plotly package, so no internet is needed."""

from importlib.util import find_spec
from pathlib import Path

from csemrt._errors import CsemrtError

STATIC = Path(__file__).with_name("static")


def plotly_js() -> Path:
    spec = find_spec("plotly")  # finding it is instant, and importing it is not
    if spec is None or spec.origin is None:
        raise CsemrtError("the page needs plotly, which is not installed: pip install plotly")
    return Path(spec.origin).with_name("package_data") / "plotly.min.js"
