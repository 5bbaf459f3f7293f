"""The workbench around its pages: its edits, its background work and its controls."""
