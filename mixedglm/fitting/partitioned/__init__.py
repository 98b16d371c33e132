"""Linear mixed models on a Dask DataFrame. Only summaries of a partition leave its worker."""
