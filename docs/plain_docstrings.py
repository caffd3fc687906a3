"""Turns the "name: text" lines of a docstring into a Markdown list, for the API reference."""

import re
from typing import Any

import griffe

_ENTRY = re.compile(r"^([\w, ]+): ", re.MULTILINE)


class PlainDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            paragraphs = obj.docstring.value.split("\n\n")
            obj.docstring.value = "\n\n".join(
                _ENTRY.sub(r"- `\1`: ", text) if number and _ENTRY.match(text) else text
                for number, text in enumerate(paragraphs)
            )
