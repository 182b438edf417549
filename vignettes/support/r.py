"""R code on a page: its source, its output and its plot."""

import json
import tempfile
from pathlib import Path

from IPython.display import Image, Markdown, display

import rbridge


def show_r(code: str, plot_height: int | None = None) -> None:
    """Show `code` and run it. With `plot_height`, in pixels, show what it draws too."""
    display(Markdown(f"```r\n{code.strip()}\n```"))
    if plot_height is None:
        rbridge.run_r(code)
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plot.png")
        rbridge.run_r(f"png({json.dumps(str(path))}, width = 820, height = {plot_height}, res = 90)")
        try:
            rbridge.run_r(code)
        finally:
            rbridge.run_r("invisible(dev.off())")
        display(Image(path.read_bytes()))
