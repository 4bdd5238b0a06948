"""One file for each job. Airflow reads them through flexops_dags.py, so that a site is loaded once."""
