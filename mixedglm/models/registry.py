"""The class of each kind of model, for code that those classes themselves import."""

from typing import Any

# The model classes by their kind and by whether they label as MixedLM does. Each enters itself when it is defined.
MODEL_CLASSES: dict[tuple[str, bool], Any] = {}
