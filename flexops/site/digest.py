"""A digest of parts of a site, by what they say."""

import hashlib
from typing import Any

from flexops.core.fields import Section


def digest_of(*parts: Any) -> bytes:
    """Renaming a class, or adding a field that has a default, leaves it as it is.

    So does a field with `repr=False`, which marks what only a statement reads.
    """
    return hashlib.sha256(repr(_said(parts)).encode()).hexdigest().encode()


def _said(value: Any) -> Any:
    if isinstance(value, Section):
        fields = type(value).model_fields
        own = ((name, v) for name, v in value if fields[name].repr)
        return sorted((name, _said(v)) for name, v in own if name == "type" or v != fields[name].default)
    if isinstance(value, dict):
        return _said(list(value.items()))
    if isinstance(value, frozenset):
        return sorted(value)
    return [_said(item) for item in value] if isinstance(value, tuple | list) else value
