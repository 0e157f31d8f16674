"""With django-soft-delete, a row keeps its grants until it is deleted for good."""

from django.core import checks
from django.core.management import call_command

from accesscontrol import access, grant
from accesscontrol.models import Grant
from tests.packages.shapes.models import Article, Comment


def test_a_restored_row_has_its_grants(alice):
    article = Article.objects.create()
    comment = Comment.objects.create(article=article)
    grant(alice, "view", on=[article, comment])
    article.delete()
    assert not access(alice).filter("view", Comment).exists()
    call_command("access_sweep")
    Article.deleted_objects.get().restore()
    assert list(access(alice).filter("view", Article)) == [article]
    assert list(access(alice).filter("view", Comment)) == [comment]
    article.hard_delete()
    assert not Grant.objects.filter(user=alice).exists()


def test_a_path_to_soft_deleted_rows_is_reported(db):
    assert [(each.id, each.obj) for each in checks.run_checks(tags=["accesscontrol"])] == [
        ("accesscontrol.W012", Comment)
    ]
