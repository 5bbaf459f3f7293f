"""Getting a study in: its sheet, its scans, and edits that were lost."""
