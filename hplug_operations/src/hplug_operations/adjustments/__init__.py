"""Changes that a forecaster knows of and no model can, such as an outage."""
