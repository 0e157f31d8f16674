"""Evaluates plans for model instances, with the values that they have in memory."""
