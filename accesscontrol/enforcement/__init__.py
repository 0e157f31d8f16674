"""Applies the policy to querysets, forms, templates and saves, for Django's views, the admin and DRF alike.

Nothing here decides who may do what: it only asks the engine, and acts on the answer.
"""
