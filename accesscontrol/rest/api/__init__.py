"""The ready-made REST API for managing roles, grants and the like. `accesscontrol.rest.urls` routes it."""
