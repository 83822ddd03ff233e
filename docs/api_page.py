"""Fills the API page from the declarations of the operations."""

from typing import Any

from emgxr.record import operations


def on_page_markdown(markdown: str, **more: Any) -> str:
    if "<!-- operations -->" not in markdown:
        return markdown
    declared = operations.declared("motor_units", "viz")
    parts = []
    for section in operations.SECTIONS:
        own = sorted((one for one in declared if one.section == section), key=lambda one: one.name)
        parts += [f"## {section}"] * bool(own)
        parts += [f"{_entry(one.name)}\n\n{_in_recipes(one)}" for one in own]
    return markdown.replace("<!-- operations -->", "\n\n".join(parts))


def _entry(name: str) -> str:
    """Under the name that you type: there is an `export`, and a `motor_units.export`."""
    return f"::: emgxr.{name}\n    options: {{heading: {name}, toc_label: {name}}}"


def _in_recipes(one: operations.Operation) -> str:
    if not one.in_recipe:
        return ""
    after = ", after which only steps that take a result can follow" * one.ends_recipe
    return f"*It can be a step of a [recipe](recipes.md){after}.*"
