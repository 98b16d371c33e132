"""Mixed models on a Dask DataFrame. Only summaries of the rows reach the client."""
