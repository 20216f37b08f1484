"""Two scheduled jobs, each from raw records to the next period's decision and workbook."""
