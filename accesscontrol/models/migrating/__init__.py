"""Lets our models be used from a project's data migrations, when the database is behind the code."""
