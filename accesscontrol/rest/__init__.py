"""Access control for Django REST framework. `permission_classes = [HasAccess]` is all that a view needs."""

from accesscontrol.rest.authentication import RealmTokenAuthentication
from accesscontrol.rest.exposure.actors import exposed_by
from accesscontrol.rest.fields import ActionsField
from accesscontrol.rest.permissions import HasAccess, IsExposed

__all__ = ["ActionsField", "HasAccess", "IsExposed", "RealmTokenAuthentication", "exposed_by"]
