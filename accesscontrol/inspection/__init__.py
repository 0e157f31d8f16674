"""For a project that takes up this library: importing from django-guardian, and finding what is not guarded."""
