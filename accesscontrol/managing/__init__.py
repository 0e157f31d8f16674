"""What the admin and the REST API both offer to people who manage access, each for one viewer."""
