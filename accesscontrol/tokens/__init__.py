"""Verifies a JWT bearer token and finds its user, realm and roles. It needs the `tokens` extra."""
