"""Where the querysets that the first release has pickled look for `AuditEvent`."""

from accesscontrol.models.trail import AuditEvent

__all__ = ["AuditEvent"]
