"""The Parquet tables, where they are kept, and the views over them."""
