"""From a template and figures to one HTML file that needs no network."""

import base64
import hashlib
import io
import re
import warnings
from collections.abc import Callable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import attrs
import jinja2
import matplotlib
import matplotlib.style
from markupsafe import Markup
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from hplug_core.report import canvas, wording
from hplug_core.report.extra import attempt
from hplug_core.runtime.atomic import replacing
from hplug_core.scores.significance import SIZE

# Text stays text, so that the browser draws it in whatever script it is written.
_SVG: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "hplug",
    "font.family": "DejaVu Sans",
}
_FILTERS = (
    "gain",
    "lead",
    "minute",
    "number",
    "parameters",
    "percent",
    "probability",
    "shorten",
    "visible",
)
SLACK = 5
"""An interval holds if its coverage is within this many points of its level."""
_PATH = re.compile(r'(?<=<path d=")[^"]*')
_NEEDLESS = re.compile(r'(?<=<g) id="[^"]*"|(?<=>)\s+(?=<)')


@attrs.frozen
class Drawing:
    """A figure for the page, or the reason why there is none."""

    svg: Markup | None = None
    wide: bool = False
    note: str = ""


def draw(plot: Callable[[], Figure], name: str) -> Drawing:
    """One figure's failure costs the page that figure alone."""

    def drawn() -> Drawing:
        with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
            figure = plot()
            if isinstance(figure, canvas.Note):
                return Drawing(note=figure.message)
            return Drawing(_as_svg(figure), figure.get_figwidth() > canvas.HALF)

    drawing = attempt(drawn, f"the figure of {name}")
    return Drawing(note="This figure could not be drawn.") if drawing is None else drawing


def as_svg(plot: Callable[[], Figure]) -> Markup:
    """The figure that `plot` draws, as markup for a `Section` of a page."""
    drawing = draw(plot, "an added section")
    return drawing.svg or Markup("<p>{}</p>").format(drawing.note)


def write_page(template: str, path: Path, content: Mapping[str, Any]) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hplug_core.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {name: getattr(wording, name) for name in _FILTERS}
    environment.globals |= {"size": SIZE, "slack": SLACK, "weekdays": wording.WEEKDAYS}
    environment.globals["script"] = _script() if "explorer" in content else None
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = environment.get_template(template).render(content)
    with replacing(path, durable=False) as draft:
        draft.write_text(page, encoding="utf-8")


def _script() -> dict[str, str]:
    """uPlot, under its licence, and our use of it. The page lets only this very text run."""
    folder = resources.files("hplug_core.report") / "templates"
    licence, library, explorer = (
        folder.joinpath(name).read_text("utf-8")
        for name in ("uplot/LICENSE", "uplot/uPlot.iife.min.js", "explorer.js")
    )
    text = f"/* uPlot:\n{licence}*/\n{library}\n{explorer}"
    digest = base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
    return {"text": Markup(text), "hash": digest}


def _as_svg(figure: Figure) -> Markup:
    """matplotlib escapes every text that it writes, so its markup is safe to embed."""
    buffer = io.StringIO()
    # Not `savefig`, which draws a figure with a layout engine twice.
    output: Any = FigureCanvasSVG(figure)
    output.print_svg(buffer, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = buffer.getvalue()
    svg = _NEEDLESS.sub("", svg[svg.index("<svg") :])
    return Markup(_PATH.sub(lambda path: re.sub(r"(?<=\.\d)\d+|\n", "", path[0]), svg))
