"""Loads the filtered querysets that the first release has pickled, which name classes that have moved since."""

from __future__ import annotations

import io
import pickle
from typing import Any

from accesscontrol.engine.sql import expression

_MOVED = {
    "accesscontrol.engine.plan": "accesscontrol.engine.plan.nodes",
    "accesscontrol.engine.sql": "accesscontrol.engine.sql.expression",
    "accesscontrol.policy.paths": "accesscontrol.policy.lookups.paths",
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(_MOVED.get(module, module), name)


class _Payload(expression._Payload):
    def __setstate__(self, state: bytes) -> None:
        self.node, self.ensures, self.origin = _Unpickler(io.BytesIO(state)).load(), None, None


class _PlanExpression(expression._PlanExpression):
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"payload" if name == "parcel" else name: value for name, value in state.items()})


#: By the name that each had in `accesscontrol.engine.sql`.
CLASSES = {"_Holds": expression._BareCondition, "_Parcel": _Payload, "_Planned": _PlanExpression}
