"""Decides what a principal may do.

A model's policy and the principal's holdings (their stored grants, roles and realms) are combined into a plan, which is
a condition on a row. A plan is turned into SQL to filter a queryset, or evaluated for single instances.
"""
