"""Turn a formula or a program into one description of a model. All input checks live here."""
