import pytest

from accesscontrol.inspection.checks.django_tenants import check_tenant_apps


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        (["tests.app"], ["accesscontrol.W020"]),
        (["tests.app", "accesscontrol"], []),
        (["tests.app", "accesscontrol.apps.AccessControlConfig"], []),
        (["django.contrib.sessions"], []),
    ],
)
@pytest.mark.parametrize("by_type", [False, True])
def test_rows_of_each_tenant_need_grants_of_each_tenant(settings, own, expected, by_type):
    assert check_tenant_apps() == []
    if by_type:
        settings.HAS_MULTI_TYPE_TENANTS = True
        settings.TENANT_TYPES = {"public": {"APPS": ["tests.app"]}, "shop": {"APPS": own}}
    else:
        settings.TENANT_APPS = own
    assert [message.id for message in check_tenant_apps()] == expected
