"""The exported tables, the key to their columns, and the workbook."""
