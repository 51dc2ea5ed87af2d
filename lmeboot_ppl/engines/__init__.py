"""Estimate a batch of data sets: arrays in, arrays and a status out."""
