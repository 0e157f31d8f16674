"""Why a token led to no principal. The messages are for logs, and never quote the token."""


class BadToken(Exception):
    """It is malformed, expired, not an access token, or not signed by a realm's key."""


class UnknownSubject(Exception):
    """It is valid, but names no active member of its realm."""


class UserNotCreated(Exception):
    """It is valid and its realm creates users, but the database refused this one."""


class KeysUnavailable(Exception):
    """The realm's keys cannot be had, so the token can be neither accepted nor refused."""
