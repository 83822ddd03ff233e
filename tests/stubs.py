"""The lists of public names, from the declarations. `python -m tests.stubs` writes them.

Names load lazily and editors read them, so they must stand in files before anything is imported.
"""

import ast
from collections import defaultdict
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "emgxr"
HEAD = "# Written by `python -m tests.stubs`, from each function's @operation.\n"


def declarations():
    """The namespace, module and name of each function under @operation."""
    for path in PACKAGE.rglob("*.py"):
        text = path.read_text("utf-8")
        for node in ast.parse(text).body if "@operation(" in text else ():
            for call in getattr(node, "decorator_list", ()):
                if isinstance(call, ast.Call) and ast.unparse(call.func) == "operation":
                    within = next((k.value.value for k in call.keywords if k.arg == "within"), "")
                    module = path.relative_to(PACKAGE / within).with_suffix("")
                    yield within, ".".join(module.parts), node.name


def stubs():
    """Each stub's path and text."""
    names = defaultdict(list, {"": [("errors", "EmgError"), ("errors", "EmgWarning")]})
    for within, module, name in declarations():
        names[within].append((module, name))
    names[""] += [("", within) for within in names if within]
    for within, pairs in names.items():
        lines = [f"from .{module} import {name} as {name}\n" for module, name in sorted(pairs)]
        tail = "\n__all__: list[str]\n" + "__version__: str\n" * (not within)
        yield PACKAGE / within / "__init__.pyi", HEAD + "".join(lines) + tail


if __name__ == "__main__":
    for path, text in stubs():
        path.write_text(text, encoding="utf-8", newline="\n")
