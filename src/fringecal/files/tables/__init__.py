"""CSV and ECSV tables, however a spreadsheet saved them."""
