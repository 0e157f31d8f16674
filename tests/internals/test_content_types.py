"""Each test fails when the undocumented API behind one function of `internals.content_types` changes."""

from django.apps import apps
from django.contrib.contenttypes.models import ContentType

from accesscontrol import internals
from tests.app.models import Doc


def test_content_types_can_be_put_in_djangos_cache(db, django_assert_num_queries):
    kind = ContentType.objects.get_for_model(Doc)
    ContentType.objects.clear_cache()
    assert not internals.cached_content_types("default")
    internals.cache_content_type("default", kind.pk, "app", "doc")
    assert internals.cached_content_types("default")["app", "doc"] == kind
    with django_assert_num_queries(0):
        assert ContentType.objects.get_for_model(Doc) == ContentType.objects.get_for_id(kind.pk) == kind


def test_content_types_can_be_cached_by_a_key_of_ours(db, django_assert_num_queries, monkeypatch):
    for manager in (*ContentType._meta.local_managers, *ContentType._meta.managers):
        monkeypatch.setattr(manager, "_cache", {})
    place = ["one"]
    internals.split_content_types(lambda alias: (alias, place[0]))
    for place[0], queries in [("one", 1), ("two", 1), ("one", 0)]:
        apps.clear_cache()
        with django_assert_num_queries(queries):
            kind = ContentType.objects.db_manager("default").get_for_model(Doc)
            assert ContentType.objects.get_for_id(kind.pk) is internals.cached_content_types("default")["app", "doc"]
    apps.clear_cache()
