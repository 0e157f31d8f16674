"""The inspection behind the `access_audit` command, which reports the views and admins that are not guarded.

Unlike the system checks, it makes instances of the views and calls their methods. Start with `project.py`.
"""
