"""Our own format: tables in a folder of CSV files or in a workbook."""
