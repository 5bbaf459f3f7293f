"""From findings to the bench: concerns, the selected finding, verdicts and cuts."""
