"""Validation of a realm's token settings and public keys."""
