"""What the pages and the API both do. The guard asks about whoever is acting, so no caller can forget to."""

from django.db import transaction

from accesscontrol import current_access, unrestricted
from accesscontrol.decorators import requires
from example_project.workspace.models import Activity, Document


@requires("publish", on="document")
@transaction.atomic
def publish(document: Document) -> None:
    document.status = Document.Status.PUBLISHED
    document.save(update_fields=["status"])
    log(document, "Published")


def log(document: Document, verb: str) -> None:
    # Inside unrestricted() nobody is acting.
    acting = current_access()
    user = acting.principal.user if acting else None
    # The product writes a log that its users cannot.
    with unrestricted():
        Activity.objects.create(project_id=document.project_id, user=user, text=f"{verb} {document}")
