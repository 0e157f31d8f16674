"""The audit trail as people read it, for the admin and the REST API: its text, its search and its export."""
