from modeltranslation.translator import TranslationOptions, register

from tests.packages.model_addons.models import Product


@register(Product)
class ProductOptions(TranslationOptions):
    fields = ["notes"]
