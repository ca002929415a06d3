"""The operator's page and the metrics."""
