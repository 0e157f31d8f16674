"""Detects when cached holdings and plans are out of date: after a write, or a switch of schema or database."""
