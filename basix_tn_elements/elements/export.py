"""Definitions as versioned JSON or as C++, for consumers that have Basix but not this package."""

import json
import os
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np

from basix_tn_elements.elements.cpp_header import header
from basix_tn_elements.elements.creation import custom_element_arguments
from basix_tn_elements.elements.definition import ElementDefinition
from basix_tn_elements.support.files import atomic_path

FORMAT_VERSION = 1


def export(
    definition: ElementDefinition, path: str | os.PathLike[str], *, format: str = "json"
) -> None:
    """Write an element for use without this package; docs/formats.md has the formats.

    Args:
        definition: The result of `define`.
        path: The file, which is replaced only once all is written.
        format: "json" gives the arguments of ``basix.create_custom_element``. "cpp" gives a
            header with one function, named after the file: ``basix_tn::edges()`` in edges.hpp.
    """
    if not isinstance(definition, ElementDefinition):
        raise TypeError(f"cannot export a {type(definition).__name__}; pass the result of define")
    if format not in ("json", "cpp"):
        raise ValueError(f"unknown format {format!r}; use 'json' or 'cpp'")
    with atomic_path(path) as scratch:
        text = _json(definition) if format == "json" else header(definition, Path(path))
        scratch.write_text(text, encoding="utf-8")


def _json(definition: ElementDefinition) -> str:
    document = {
        "format": "basix-tn-element",
        "version": FORMAT_VERSION,
        "element": {
            name: getattr(definition, name)
            for name in ("family", "cell", "degree", "lagrange_variant", "interpolation")
        },
        "arguments": _encode(custom_element_arguments(definition)),
    }
    return json.dumps(document, allow_nan=False) + "\n"


def _encode(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _encode(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, np.ndarray):
        # Nested lists would lose the shape of an entity that has no DoFs.
        return {"shape": value.shape, "data": value.ravel().tolist()}
    return value.name if isinstance(value, Enum | np.dtype) else value
