"""The forms, fields and widgets of the admin pages that manage access."""
