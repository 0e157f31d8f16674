from accesscontrol import ALWAYS, Policy, given, granted, may, me, now, register, where
from tests.scenarios.models import (
    Employee,
    Expense,
    File,
    Folder,
    Invoice,
    Link,
    Membership,
    Organization,
    Repository,
    Team,
)


@register(Organization)
class OrganizationPolicy(Policy):
    tenant = True
    members = "memberships__user"
    role_rules = {
        "admin": where(memberships__user=me, memberships__role="admin"),
        "billing": where(memberships__user=me, memberships__role="billing"),
    }
    rules = {"view": ALWAYS}
    default_roles = {"admin": ["*", "share"]}


@register(Membership)
class MembershipPolicy(Policy):
    parent = "organization"
    rules = {"view": ALWAYS, "change": granted() | where(user=me), "delete": granted() | where(user=me)}
    default_roles = {"admin": ["*"]}


@register(Invoice)
class InvoicePolicy(Policy):
    parent = "organization"
    default_roles = {"admin": ["*"], "billing": ["view", "change"]}


@register(Team)
class TeamPolicy(Policy):
    parent = "organization"
    members = "users"
    subteams = "children"
    rules = {"view": ALWAYS, "change": granted() | where(users=me)}
    default_roles = {"admin": ["*"]}


@register(Repository)
class RepositoryPolicy(Policy):
    parent = "organization"
    actions = {"push": 32}
    default_roles = {"admin": ["*", "share"], "reader": ["view"], "writer": ["view", "push"]}


@register(Folder)
class FolderPolicy(Policy):
    parent = "parent"
    role_rules = {"owner": where(owner=me)}
    default_roles = {"owner": ["*", "share"], "reader": ["view"]}


@register(File)
class FilePolicy(Policy):
    parent = "folder"
    public = {"view": where(links__token=given.share, links__expires__gt=now)}
    require = {"add": where(size__lte=given.free_space)}
    default_roles = {"owner": ["*", "share"], "reader": ["view"]}


@register(Link)
class LinkPolicy(Policy):
    rules = {"*": may("share", on="file")}
    deleted_with = ["file"]


@register(Employee)
class EmployeePolicy(Policy):
    parent = "manager"
    role_rules = {"approver": where(manager__user=me)}


@register(Expense)
class ExpensePolicy(Policy):
    parent = "employee"
    actions = {"approve": 32}
    rules = {"view": granted() | where(employee__user=me)}
    default_roles = {"approver": ["view", "approve"]}
