"""Running a study under Snakemake: its folder, its jobs and when they are up to date."""
