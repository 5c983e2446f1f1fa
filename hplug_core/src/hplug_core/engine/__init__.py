"""The one loop: `generators` make base forecasts, and `lane` passes them through the stages."""
