"""Django lookups as rules and stored conditions use them: paths, values, `me`, and their JSON and SQL forms."""
