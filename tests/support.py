from accesscontrol import access, current_access, who
from accesscontrol.policy.registry import registry


def allowed(user, action, model):
    """The rows allowed, after making sure that every way of asking agrees on them."""
    listed = list(access(user).filter(action, model._base_manager.all()))
    rows = list(model._base_manager.all())
    permission = f"{model._meta.app_label}.{action}_{model._meta.model_name}"
    assert len(listed) == len(set(listed))
    assert set(listed) == {row for row in rows if access(user).can(action, row)}
    assert {row.pk for row in listed} == {pk for pk, found in access(user).actions_for(rows).items() if found[action]}
    # Django says yes to a superuser who has the bypass, whatever realm their token confines them to.
    principal = access(user).principal
    if hasattr(user, "has_perm") and not (principal.bearer and principal.bypasses(registry.get(model))):
        assert set(listed) == {row for row in rows if user.has_perm(permission, row)}
    assert set(listed) == {row for row in rows[:10] if access(user).explain(action, row)} | set(listed) - set(rows[:10])
    return set(listed)


def acting():
    return current_access() and current_access().principal.user


def agreed(user, action, model):
    """Like `allowed`, with `who` too."""
    found = allowed(user, action, model)
    assert found == {row for row in model._base_manager.all() if user in who(action, row)}
    return found
