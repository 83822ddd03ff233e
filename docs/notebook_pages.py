"""Shows the notebooks on the site as the tutorials, with their stored outputs. None is run."""

import base64
import html
import json
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        pictures: dict[str, bytes] = {}
        cells = json.loads(path.read_text("utf-8"))["cells"]
        parts = [part for cell in cells for part in _cell(cell, path.stem, pictures)]
        parts.insert(1, f"To run this yourself, [download the notebook]({path.name}).")
        made = {f"{path.stem}.md": "\n\n".join(parts), path.name: path.read_bytes(), **pictures}
        for name, content in made.items():
            files.append(File.generated(config, f"tutorials/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **more: Any) -> str:
    """Links are written so that they work among the source files too."""
    for path in NOTEBOOKS.glob("*.ipynb"):
        markdown = markdown.replace(f"](../notebooks/{path.name}", f"](tutorials/{path.stem}.md")
        markdown = markdown.replace(f"tutorial]({path.name}", f"tutorial]({path.stem}.md")
    return markdown.replace("](../docs/", "](../")


def _cell(cell: dict[str, Any], stem: str, pictures: dict[str, bytes]) -> list[str]:
    source = "".join(cell["source"])
    if cell["cell_type"] != "code":
        return [source]
    if source.startswith("%%writefile "):
        first, source = source.split("\n", 1)
        return [f'```toml title="{first.split()[-1]}"\n{source}\n```']
    return [f"```python\n{source}\n```", *(_output(one, stem, pictures) for one in cell["outputs"])]


def _output(output: dict[str, Any], stem: str, pictures: dict[str, bytes]) -> str:
    data = {kind: "".join(value) for kind, value in output.get("data", {}).items()}
    if "image/png" in data:
        name = f"{stem}-{len(pictures) + 1}.png"
        pictures[name] = base64.b64decode(data["image/png"])
        return f"![The figure that this code draws]({name})"
    if "text/html" in data:
        table = data["text/html"].replace('border="1" class="dataframe"', "")
        return f'<div class="output">{table}</div>'
    text = "".join(output.get("text", data.get("text/plain", "")))
    return f'<pre class="output">{html.escape(text.rstrip())}</pre>'
