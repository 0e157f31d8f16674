"""An app whose user model has unique columns. Run as a module, it signs in new subjects and prints their rows."""
