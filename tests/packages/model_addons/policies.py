from django.apps import apps

from accesscontrol import Policy, register

_SPECIAL = {
    "Project": {"protected_fields": []},
    "Folder": {"parent": "parent"},
    "Bar": {"protected_fields": ["budget", "takings"]},
    "Product": {"protected_fields": ["price", "contract", "notes"]},
}

for model in apps.get_app_config("model_addons").get_models():
    register(model)(type("RowPolicy", (Policy,), {"protected_fields": ["budget"]} | _SPECIAL.get(model.__name__, {})))
