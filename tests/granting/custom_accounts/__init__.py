"""An app with a user model of its own, and its tests. test_accounts.py runs them in a process of their own."""
