"""Definitions as versioned JSON, for consumers that have Basix but not this package."""

import json
import os
from enum import Enum
from typing import Any

import numpy as np

from basix_tn_elements.elements.creation import custom_element_arguments
from basix_tn_elements.elements.definition import ElementDefinition
from basix_tn_elements.support.files import atomic_path

FORMAT_VERSION = 1


def export(definition: ElementDefinition, path: str | os.PathLike[str]) -> None:
    """Write the arguments of ``basix.create_custom_element``; docs/formats.md has the format."""
    with atomic_path(path) as scratch:
        document = {
            "format": "basix-tn-element",
            "version": FORMAT_VERSION,
            "element": {
                name: getattr(definition, name)
                for name in ("family", "cell", "degree", "lagrange_variant", "interpolation")
            },
            "arguments": _encode(custom_element_arguments(definition)),
        }
        scratch.write_text(json.dumps(document, allow_nan=False) + "\n", encoding="utf-8")


def _encode(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _encode(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, np.ndarray):
        # Nested lists would lose the shape of an entity that has no DoFs.
        return {"shape": value.shape, "data": value.ravel().tolist()}
    return value.name if isinstance(value, Enum | np.dtype) else value
