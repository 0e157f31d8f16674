from tags.models import Named


class Pin(Named):
    """It began in the app tags."""
