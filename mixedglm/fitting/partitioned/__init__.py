"""Mixed models on a Dask DataFrame. Only summaries of the rows reach the client.

A linear model sums cross-products. A generalized one is cut into shards of whole outermost groups, and sums the Laplace
engine's points over them. No task changes its inputs: the last modes are an input of the next evaluation, so Dask can
replay the work of a lost worker exactly.
"""
