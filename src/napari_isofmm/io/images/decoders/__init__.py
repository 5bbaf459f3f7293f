"""One file for each image format, and for the metadata that formats share."""
