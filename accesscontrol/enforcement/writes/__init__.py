"""Checks the saves, deletes and many-to-many changes that a view, a form or a serializer makes during a request."""
