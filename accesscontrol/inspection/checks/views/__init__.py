"""The system checks of routed views."""
