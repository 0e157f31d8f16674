"""What `AccessAdminMixin` does to each part of an admin to enforce policies. Start with `model_admin.py`."""
