"""The service's web application."""
