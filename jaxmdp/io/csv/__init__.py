"""Models as tables: CSV files, workbooks, Parquet files and data frames."""
