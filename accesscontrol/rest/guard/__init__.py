"""How `HasAccess` enforces the policy: by wrapping one request's view, filter backends and serializers."""
