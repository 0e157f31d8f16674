"""Turns plans into SQL, to filter querysets."""
