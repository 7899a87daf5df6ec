"""A problem's tables as TOML, with the domain's choices in their order."""

from collections.abc import Mapping
from typing import Any

import tomli_w


def problem_text(tables: Mapping[str, Any]) -> str:
    return "\n".join(
        _domain_text(table) if name == "domain" else tomli_w.dumps({name: table})
        for name, table in tables.items()
    )


def _domain_text(table: Mapping[str, Any]) -> str:
    """A choice's number follows from its place, and it may name an earlier one.

    tomli_w would move the choices that are tables behind the others, so those are written inline.
    """
    domain = dict(table)
    lines = []
    for kind in ("regions", "boundaries"):
        if any(isinstance(choice, Mapping) for choice in domain.get(kind, {}).values()):
            lines += ["", f"[domain.{kind}]"]
            lines += [_entry(name, choice) for name, choice in domain.pop(kind).items()]
    return tomli_w.dumps({"domain": domain}) + "".join(f"{line}\n" for line in lines)


def _entry(name: str, value: object) -> str:
    key = tomli_w.dumps({name: 0}).removesuffix(" = 0\n")
    return f"{key} = {_inline(value)}"


def _inline(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_entry(name, each) for name, each in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").removesuffix("\n")
