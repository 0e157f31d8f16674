"""The ways in which authenticating a token can fail. The messages are for logs, and never quote the token."""


class BadToken(Exception):
    """The token is malformed, expired, not an access token, or not signed by a realm's key."""


class UnknownSubject(Exception):
    """The token is valid, but names no active member of its realm."""


class UserNotCreated(Exception):
    """The token is valid and its realm creates users, but the database refused this one."""


class KeysUnavailable(Exception):
    """The realm's keys cannot be fetched or read, so the token can be neither accepted nor refused."""
