"""Guards what a form, a filterset or a serializer offers and accepts, with or without enforcement."""
