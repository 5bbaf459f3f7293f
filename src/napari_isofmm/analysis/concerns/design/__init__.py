"""Check the design against how alike the images are, and let that settle what the sheet leaves open."""
