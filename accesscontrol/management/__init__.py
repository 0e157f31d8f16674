"""The app's `manage.py` commands, in `commands/`."""
