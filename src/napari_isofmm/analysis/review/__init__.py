"""What the user makes of the findings: pick numbers, verdicts, comments, added spots and identifications."""
