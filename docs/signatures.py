"""For the API reference: each parameter shows the type and default of its signature."""

from typing import Any

import griffe


class OwnDefaults(griffe.Extension):
    """Where names share a description, Griffe gives them all the first one's type and default."""

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        _correct(func)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        _correct(cls)


def _correct(owner: griffe.Function | griffe.Class) -> None:
    for section in owner.docstring.parsed if owner.docstring else ():
        for described in section.value if section.kind.value == "parameters" else ():
            if described.name in owner.parameters:
                own = owner.parameters[described.name]
                described.annotation, described.value = own.annotation, own.default
