"""Endpoints, connections and keys."""
