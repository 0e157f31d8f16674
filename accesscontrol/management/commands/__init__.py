"""One module for each `manage.py access_*` command."""
