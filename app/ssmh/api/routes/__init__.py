"""The routes, which `routing.Router` makes of plain functions."""
