"""Keeps hidden rows and hidden fields out of what a principal is shown, and out of how it is filtered and sorted."""
