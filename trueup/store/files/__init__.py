"""The store's Parquet files, on a disk or in a bucket."""
