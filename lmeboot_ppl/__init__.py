"""Bootstrap inference for mixed models, with NumPyro and ArviZ."""
