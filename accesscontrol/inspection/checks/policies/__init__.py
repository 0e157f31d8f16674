"""The system checks of policies."""
