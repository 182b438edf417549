"""Execute the vignettes, and render each as Markdown with PNG figures."""

import argparse
import io
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jupytext
import nbformat
from jupyter_client import KernelManager
from nbconvert import MarkdownExporter
from nbconvert.preprocessors import ExecutePreprocessor
from PIL import Image
from traitlets.config import Config

HERE = Path(__file__).resolve().parent
NAMES = sorted((path.stem for path in HERE.glob("[0-9]*_*.py")), key=lambda name: int(name.split("_")[0]))

# A warning that a vignette does not expect, and so does not explain, stops the build.
SETUP = """
get_ipython().run_line_magic("reset", "-f")
import os, warnings
os.environ["VIGNETTES_SIZE"] = {size!r}
import matplotlib, qlpspline
warnings.simplefilter("error", qlpspline.QLPSplineWarning)
get_ipython().run_line_magic("matplotlib", "inline")
matplotlib.rcParams.update({{
    "figure.dpi": 90, "figure.constrained_layout.use": True, "legend.frameon": False,
    "axes.spines.top": False, "axes.spines.right": False, "axes.titlesize": "medium",
}})
"""


class _Runner(ExecutePreprocessor):
    def output(self, outs, msg, display_id, cell_index):
        """Progress bars belong on the terminal, not on the page."""
        if msg["msg_type"] == "stream" and msg["content"]["name"] == "stderr":
            print(msg["content"]["text"], end="", file=sys.stderr, flush=True)
            return None
        return super().output(outs, msg, display_id, cell_index)


@contextmanager
def kernel() -> Iterator[KernelManager]:
    """One serves all pages, since its imports take longer than a small page does."""
    with tempfile.TemporaryDirectory() as sockets:
        # Socket files keep the kernel off the network. Windows has none.
        private = {} if sys.platform == "win32" else {"transport": "ipc", "ip": f"{sockets}/kernel"}
        manager = KernelManager(kernel_name="python3", **private)
        manager.start_kernel(cwd=str(HERE))
        try:
            yield manager
        finally:
            manager.shutdown_kernel(now=True)


def execute(name: str, small: bool, manager: KernelManager) -> nbformat.NotebookNode:
    notebook = jupytext.read(HERE / f"{name}.py", fmt="py:percent")
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SETUP.format(size="small" if small else "full")))
    runner = _Runner(timeout=None, coalesce_streams=True)
    try:
        runner.preprocess(notebook, km=manager)
    finally:
        runner.kc.stop_channels()
    del notebook.cells[0]
    notebook.metadata.language_info = {"name": "python"}
    return notebook


def render(notebook: nbformat.NotebookNode, name: str, folder: Path) -> Path:
    """A cell tagged "quiet" shows only its output. A cell's `alt` describes its figure."""
    hiding = {"TagRemovePreprocessor": {"enabled": True, "remove_input_tags": {"quiet"}}}
    text, resources = MarkdownExporter(config=Config(hiding)).from_notebook_node(notebook)
    descriptions = [
        cell.metadata["alt"]
        for cell in notebook.cells
        for output in cell.get("outputs", ())
        if "image/png" in output.get("data", ())
    ]
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    for stale in folder.glob(f"figures/{name}_*.png"):
        stale.unlink()
    figures = zip(resources["outputs"].items(), descriptions, strict=True)
    for number, ((key, png), description) in enumerate(figures, 1):
        target = f"figures/{name}_{number}.png"
        _compact(png).save(folder / target, optimize=True)
        text = text.replace(f"![png]({key})", f"![{description}]({target})")
    page = folder / f"{name}.md"
    page.write_text(f"<!-- Built from {name}.py by build.py. -->\n\n{_tidy(text)}\n", encoding="utf-8")
    return page


def _tidy(text: str) -> str:
    """Without trailing spaces or runs of blank lines, except those of the code, which ruff checks."""
    text = re.sub(r" +$", "", text, flags=re.MULTILINE)
    return re.sub(r"(?s)(```python\n.*?\n```)|\n{3,}", lambda found: found[1] or "\n\n", text).strip()


def _compact(png: bytes) -> Image.Image:
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    return picture.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(NAMES)}")
    parser.add_argument("--small", action="store_true", help="a few data sets, into a temporary folder")
    parser.add_argument("--output", type=Path, help="another folder to write to")
    options = parser.parse_args()
    if unknown := sorted(set(options.names) - set(NAMES)):
        parser.error(f"no vignette is called {unknown[0]}. Choose from {', '.join(NAMES)}.")
    folder = options.output or (Path(tempfile.mkdtemp(prefix="vignettes-")) if options.small else HERE)
    with kernel() as manager:
        for name in options.names or NAMES:
            began = time.perf_counter()
            page = render(execute(name, options.small, manager), name, folder)
            print(f"{page}  {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
