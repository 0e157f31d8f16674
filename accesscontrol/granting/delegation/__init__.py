"""The delegation cap: a user cannot give more access than they hold, over a wider scope, or for longer.

`cap` is the entry point. `user_accounts` and `groups` apply it to changes of users and groups.
"""
