from django.contrib.auth.models import AbstractUser
from django.db import models


class Person(AbstractUser):
    """A user whose key is text, which a record stores as it is or, if it is long, as a hash."""

    id = models.CharField(primary_key=True, max_length=150)

    def save(self, **kwargs):
        self.id = self.id or self.username
        super().save(**kwargs)
