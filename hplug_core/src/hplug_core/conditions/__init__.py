"""Weather, its forecasts, covariates and outside forecasts: what was known when."""
