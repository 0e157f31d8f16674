"""`add_member()` and `remove_access()`, for a `Realm` or for a tenant of the project's own."""
