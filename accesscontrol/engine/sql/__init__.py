"""Turns plans into SQL, to filter querysets."""

from importlib import import_module


def __getattr__(name: str) -> type:
    """The first release's pickles look for these classes here."""
    if name not in ("_Holds", "_Parcel", "_Planned"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    found: type = import_module(f"{__name__}.released_pickles").CLASSES[name]
    return found
