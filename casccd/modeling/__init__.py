"""Parameters, plants, controllers, costs and the problem that joins them. All validation of a model is here."""
