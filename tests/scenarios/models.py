from django.conf import settings
from django.db import models

User = settings.AUTH_USER_MODEL


class Named(models.Model):
    name = models.CharField(max_length=80)

    class Meta:
        abstract = True

    def __str__(self):
        return self.name


# A SaaS, which also hosts code


class Organization(Named):
    pass


class Membership(models.Model):
    organization = models.ForeignKey(Organization, models.CASCADE, related_name="memberships")
    user = models.ForeignKey(User, models.CASCADE, related_name="memberships")
    role = models.CharField(max_length=20, default="member")


class Invoice(Named):
    organization = models.ForeignKey(Organization, models.CASCADE)


class Team(Named):
    organization = models.ForeignKey(Organization, models.CASCADE)
    parent = models.ForeignKey("self", models.SET_NULL, null=True, related_name="children")
    users = models.ManyToManyField(User, related_name="teams")


class Repository(Named):
    organization = models.ForeignKey(Organization, models.CASCADE)


# A drive, with share links and a quota


class Folder(Named):
    parent = models.ForeignKey("self", models.CASCADE, null=True, blank=True)
    owner = models.ForeignKey(User, models.SET_NULL, null=True, blank=True)


class File(Named):
    folder = models.ForeignKey(Folder, models.CASCADE)
    size = models.PositiveIntegerField(default=0)


class Link(models.Model):
    file = models.ForeignKey(File, models.CASCADE, related_name="links")
    token = models.CharField(max_length=40)
    expires = models.DateTimeField()


# Expenses


class Employee(models.Model):
    user = models.OneToOneField(User, models.CASCADE)
    manager = models.ForeignKey("self", models.SET_NULL, null=True)


class Expense(Named):
    employee = models.ForeignKey(Employee, models.CASCADE)
