"""Estimate state of health (SOH) from fast tests, with a model that is fitted to measured reference cells.

- `lot_estimates`: the entry point, which fits or reuses a model and estimates a lot
- `training_set`, `fitting`, `estimators`: which tests are learnt from, cross-validation, the regression methods
- `estimating`, `fusion`: one estimate for each cell, and the weights of its several tests
- `intervals`: how the 90% interval is computed
- `novelty`, `missing_features`: tests that are unlike the references, or that lack some features
- `validation`, `reference_warnings`, `suggestion`: error measures, faults of the references, which cells to measure
- `model`, `model_file`, `model_schema`: the fitted model and its file
"""
