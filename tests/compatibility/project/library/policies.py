from django.contrib.auth.models import Group

from accesscontrol import Policy, declare, declare_menu, declare_view, granted, has_role, me, register, where
from library.models import Book, Day, Fee, Scan, Shelf, Topic

NAMED = [
    declare("reports.generate"),
    declare_view("catalogue"),
    declare_menu("tools", "Tools"),
    "accesscontrol.escalate",
]


@register(Shelf)
class ShelfPolicy(Policy):
    realm = "realm"
    default_roles = {"librarian": ["view"]}


@register(Book)
class BookPolicy(Policy):
    parent = "shelf"
    # The lowest bit and the highest.
    actions = {"lend": 32, "archive": 2**51}
    rules = {"view": granted() | where(owner=me)}
    public = {"view": granted()}
    protected_fields = ["budget", "review"]
    field_rules = {"review": {"view": has_role("librarian")}}
    condition_paths = ["shelf__name"]
    default_roles = {"librarian": ["view", "change", "lend"]}


@register(Scan)
class ScanPolicy(Policy):
    parent = "book"


@register(Topic)
class TopicPolicy(Policy):
    parent = "above"


@register(Day, Fee, Group)
class PlainPolicy(Policy):
    pass
