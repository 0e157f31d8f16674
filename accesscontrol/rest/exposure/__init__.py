"""Optional limits on an API's operations, beside the policy: actors, CRUD flags, signed ids and interceptors."""
