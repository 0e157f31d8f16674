"""Six products, each modelled as a Django developer would. It is a project of its own: `pytest tests/scenarios`."""
