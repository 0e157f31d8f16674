"""Loads a principal's holdings: the grants, assignments, restrictions and memberships that apply to them."""
