"""An app with a user model of its own, and its tests. test_custom_user_model.py runs them in another process."""
