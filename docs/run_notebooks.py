"""Runs the tutorials and stores their outputs, small: python docs/run_notebooks.py [NAME ...]"""

import base64
import io
import re
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
# A warning starts with the kernel's temporary file, and ends with the line that raised it.
_WARNING = re.compile(r"^\S.*?:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)
_PASSING = re.compile(r"^(Compiling emgxr's|Writing \S+\.toml).*\n", re.MULTILINE)


def small_png(drawn: bytes) -> bytes:
    """With a palette, which makes a figure a third of the size."""
    picture, small = Image.open(io.BytesIO(drawn)).convert("RGB"), io.BytesIO()
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=4).save(small, "png", optimize=True)
    return small.getvalue()


def worth_keeping(output: nbformat.NotebookNode) -> bool:
    """Tidy an output. Progress bars and other passing messages are not kept."""
    if output.output_type == "stream":
        output.text = _PASSING.sub("", _WARNING.sub(r"\1", output.text))
        return bool(output.text.strip())
    if "image/png" in output.data:
        small = small_png(base64.b64decode(output.data["image/png"]))
        output.data["image/png"] = base64.b64encode(small).decode()
        return True
    return output.output_type == "execute_result"


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, record_timing=False, coalesce_streams=True)
    notebook.metadata = {key: notebook.metadata[key] for key in ("kernelspec", "language_info")}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = list(filter(worth_keeping, cell.outputs))
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:] or [path.stem for path in NOTEBOOKS.glob("*.ipynb")]:
        refresh(NOTEBOOKS / f"{name}.ipynb")
