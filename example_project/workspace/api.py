"""Ordinary DRF. `IsExposed` says who may call an operation, and `HasAccess` guards its rows and fields."""

from django.contrib.auth import get_user_model
from drf_spectacular.utils import extend_schema
from rest_framework import mixins, serializers, viewsets
from rest_framework.decorators import action, api_view
from rest_framework.request import Request
from rest_framework.response import Response

from accesscontrol.rest import ActionsField, HasAccess, IsExposed
from example_project.workspace import services
from example_project.workspace.models import Activity, Announcement, Document, Project, Tag


class DocumentSummarySerializer(serializers.ModelSerializer):
    class Meta:
        model = Document
        fields = ["url", "title", "budget"]


class ProjectSerializer(serializers.ModelSerializer):
    documents = DocumentSummarySerializer(many=True, read_only=True)

    class Meta:
        model = Project
        fields = ["id", "url", "realm", "name", "documents"]


class DocumentSerializer(serializers.ModelSerializer):
    # Null for a reviewer, who may view the document but not its project.
    project_name = serializers.CharField(source="project.name", read_only=True)
    owner = serializers.SlugRelatedField(slug_field="username", read_only=True)
    reviewer = serializers.SlugRelatedField(
        slug_field="username", queryset=get_user_model().objects.all(), allow_null=True, required=False
    )
    actions = ActionsField()

    class Meta:
        model = Document
        fields = [
            *("id", "url", "project", "project_name", "title", "body"),
            *("owner", "reviewer", "tags", "status", "budget", "actions"),
        ]
        read_only_fields = ["status"]


class DraftSerializer(serializers.ModelSerializer):
    class Meta:
        model = Document
        fields = ["id", "title", "body"]


class TagSerializer(serializers.ModelSerializer):
    class Meta:
        model = Tag
        fields = ["id", "url", "realm", "name"]


class ActivitySerializer(serializers.ModelSerializer):
    user = serializers.SlugRelatedField(slug_field="username", read_only=True)

    class Meta:
        model = Activity
        fields = ["id", "project", "user", "text", "time"]


class AnnouncementSerializer(serializers.ModelSerializer):
    class Meta:
        model = Announcement
        fields = ["id", "url", "realm", "title", "live"]


class ProjectViewSet(viewsets.ModelViewSet):
    queryset = Project.objects.all()
    serializer_class = ProjectSerializer
    permission_classes = [IsExposed, HasAccess]
    exposed_by = {"*": ["staff"]}


class DocumentViewSet(viewsets.ModelViewSet):
    queryset = Document.objects.select_related("project", "owner", "reviewer").prefetch_related("tags")
    serializer_class = DocumentSerializer
    permission_classes = [IsExposed, HasAccess]
    exposed_by = {"list": ["customer", "staff"], "retrieve": ["customer", "staff"], "*": ["staff"]}
    filterset_fields = {"status": ["exact"], "project": ["exact"], "budget": ["gte"]}
    search_fields = ["title", "project__name"]
    ordering_fields = ["title", "budget"]

    def perform_create(self, serializer: serializers.BaseSerializer) -> None:
        services.log(serializer.save(owner=self.request.user), "Started")

    @extend_schema(request=None, responses=dict)
    @action(detail=True, methods=["post"], serializer_class=serializers.Serializer)
    def publish(self, request: Request, pk: str) -> Response:
        """Needs the policy's action of the same name."""
        document = self.get_object()
        services.publish(document)
        return Response({"status": document.status})


class DraftViewSet(mixins.UpdateModelMixin, mixins.DestroyModelMixin, viewsets.ReadOnlyModelViewSet):
    """Send a row's `_ref` back in the `X-Access-Ref` header. One from this list allows editing, but not deleting."""

    queryset = Document.objects.filter(status=Document.Status.DRAFT)
    serializer_class = DraftSerializer
    permission_classes = [IsExposed, HasAccess]
    exposed_by = {"*": ["staff"]}
    signed_ids = True
    crud_flags = {"list": ["update"]}


class TagViewSet(viewsets.ModelViewSet):
    queryset = Tag.objects.all()
    serializer_class = TagSerializer
    permission_classes = [IsExposed, HasAccess]
    exposed_by = {"*": ["staff"]}


class ActivityViewSet(viewsets.ReadOnlyModelViewSet):
    queryset = Activity.objects.select_related("project", "user")
    serializer_class = ActivitySerializer
    permission_classes = [IsExposed, HasAccess]
    exposed_by = {"*": ["staff"]}


class AnnouncementViewSet(viewsets.ModelViewSet):
    queryset = Announcement.objects.all()
    serializer_class = AnnouncementSerializer
    permission_classes = [IsExposed, HasAccess]
    exposed_by = {"list": ["guest"], "retrieve": ["guest"], "*": ["staff"]}


@extend_schema(responses=dict)
@api_view()
def outline(request: Request) -> Response:
    """The titles in each project. It has no guard, since enforcement leaves out what the caller may not view."""
    projects = Project.objects.prefetch_related("documents")
    return Response({project.pk: [each.title for each in project.documents.all()] for project in projects})
