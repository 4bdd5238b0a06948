"""What the DAGs stand on, and what runs Airflow on one machine."""
