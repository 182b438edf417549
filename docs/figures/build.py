"""Rebuild the manual's figures. Each is the last plot of the example right above it."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^]]*\]\(([^)]+)\))?", re.MULTILINE | re.DOTALL)


def draw(page: Path) -> None:
    examples, names = EXAMPLE.findall(page.read_text(encoding="utf-8")), {}
    if not any(figure for _, figure in examples):
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code, figure in examples:
            with contextlib.redirect_stdout(io.StringIO()):
                exec(code, names)
            if figure:
                plt.gcf().savefig(page.parent / figure, dpi=80)
                print(page.parent / figure)
            plt.close("all")


if __name__ == "__main__":
    matplotlib.use("Agg")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        draw(page)
